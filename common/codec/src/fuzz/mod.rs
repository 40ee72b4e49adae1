//! A seeded mutation fuzzer for every decoder.
//!
//! Each test runs a fixed number of inputs. With `TIDEWHEEL_FUZZ_SECONDS` set, as by `make fuzz`, it runs for that
//! long, from `TIDEWHEEL_FUZZ_SEED` or a random seed. A failure prints the seed that replays it as the first input.

mod checks;
mod mutate;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

const QUICK_INPUTS: u64 = 1000;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

fn run(name: &str, corpus: &[&str], check: fn(&[u8], &mut SmallRng)) {
    let deadline = setting("TIDEWHEEL_FUZZ_SECONDS").map(|seconds| Instant::now() + Duration::from_secs(seconds));
    let first =
        setting("TIDEWHEEL_FUZZ_SEED").unwrap_or_else(|| deadline.map_or(0, |_| rand::rng().random::<u32>().into()));
    let mut inputs = 0;
    while deadline.map_or(inputs < QUICK_INPUTS, |deadline| Instant::now() < deadline) {
        let seed = first + inputs;
        let mut random = SmallRng::seed_from_u64(seed);
        let input = mutate::input(corpus, &mut random);
        let outcome = catch_unwind(AssertUnwindSafe(|| check(&input, &mut random)));
        assert!(outcome.is_ok(), "{name} failed with TIDEWHEEL_FUZZ_SEED={seed} on b\"{}\"", input.escape_ascii());
        inputs += 1;
    }
    println!("{name}: {inputs} inputs from seed {first}");
}

const JSON: &[&str] = &[
    r#"{"s":"a string of more than twelve bytes","n":1709294400000,"d":-1.5e-3,"b":true}"#,
    r#"{"n": -42, "s": "é\u00e9\ud83d\ude00\n\"", "other": {"x": [1, {"y": null}], "s": 0}}"#,
    r#"{"l":[{"s":"x","l":[1,2]},null,{}],"m":{"k":[0.5],"":null},"o":{"n":9223372036854775807}}"#,
    r#"[{"t":"2024-03-01T12:00:00.5+02:00","y":"2024-03-01"},{"t":1,"c":"1,234.56","x":"aGk=","i":"1 02:03:04"}]"#,
    "{s:'it\\'s', /* c */ \"d\":NaN, \"n\":007, \"a name that is over sixteen bytes\":-INF} // c",
];

const CSV: &[&str] = &[
    "s,n,d,t",
    "a string of more than twelve bytes,1709294400000,-1.5e-3,2024-03-01 12:00:00",
    r#""a,""b""",-42,NaN,"2024-03-01""#,
    "\"two\r\nlines \\\"é\\\\\" , 1 ,,\"\"",
    "#comment||x;y\t'q'",
];

const TEXT: &[&str] = &["a line of more than twelve bytes", "short", "", "é雪😀||<>", "\u{FEFF}marked", "a\0b\0"];

#[test]
fn json_syntax() {
    run("JSON syntax", JSON, checks::json_syntax);
}

#[test]
fn json_records() {
    run("JSON records", JSON, checks::json_records);
}

#[test]
fn csv_records() {
    run("CSV records", CSV, checks::csv_records);
}

#[test]
fn text_records() {
    run("text records", TEXT, checks::text_records);
}

#[test]
fn byte_search() {
    run("byte search", JSON, checks::byte_search);
}
