//! What must hold for any input, besides that nothing panics and every array is valid.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringViewArray};
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use serde_json::Value;
use serde_json::value::RawValue;
use tidewheel_functions::Session;

use crate::json::{Dialect, JsonPath, Scanner, copy_value};
use crate::tests::{Decoded, Memory, decoder, format, options, ranges};
use crate::{CsvEncoder, Decoder, search};

const JSON_SCHEMA: &str = "s STRING, n BIGINT, d DOUBLE, b BOOLEAN, l ARRAY<STRUCT<s: STRING, l: ARRAY<INT>>>, \
    m MAP<STRING, ARRAY<FLOAT>>, o STRUCT<n: TINYINT>, t TIMESTAMP, y DATE, c DECIMAL(8,2), x BINARY, \
    i INTERVAL DAY TO SECOND, _corrupt_record STRING";

/// Each option with a chance of one in four. There is always a `mode`, so that bad bytes do not stop the read.
fn some_of<'a>(choices: &[(&'a str, &'a str)], random: &mut SmallRng) -> Vec<(&'a str, &'a str)> {
    let chosen = choices.iter().copied().filter(|_| random.random_ratio(1, 4));
    [("mode", "PERMISSIVE")].into_iter().chain(chosen).collect()
}

/// Reads the input whole, then in random ranges and tiny blocks, and gives what both agree on.
fn read_both_ways(decoder: &Decoder, input: &[u8], random: &mut SmallRng) -> Option<Decoded> {
    let file = Memory { bytes: input, stored_bytes: random.random_range(0..16) };
    let step = random.random_range(input.len() / 6 + 1..=input.len() + 1);
    let outline =
        |decoded: &Decoded| (decoded.lines(), decoded.malformed.iter().map(|(raw, _)| raw.clone()).collect::<Vec<_>>());
    let (whole, cut) =
        (Decoded::of(decoder, input).ok(), Decoded::of_ranges(decoder, &file, ranges(input.len(), step)).ok());
    assert_eq!(whole.as_ref().map(outline), cut.as_ref().map(outline));
    whole
}

/// The scanner takes what `serde_json` takes, and finds the same values.
pub(super) fn json_syntax(input: &[u8], random: &mut SmallRng) {
    let text = String::from_utf8_lossy(input);
    let (mut scanner, mut scratch, mut copy) = (Scanner::new(&text, Dialect::default()), String::new(), Vec::new());
    let outcome = scanner.token().and_then(|token| copy_value(token, &mut scanner, &mut scratch, &mut copy));
    if !outcome.is_err_and(|fault| scanner.explain(fault).contains("deep")) {
        assert_eq!(outcome.is_ok() && scanner.is_done(), serde_json::from_str::<&RawValue>(&text).is_ok());
    }
    if let Ok(expected) = serde_json::from_str::<Value>(&text) {
        assert!(same(&serde_json::from_slice(&copy).unwrap(), &expected));
    }
    let steps = ["", ".l", ".s", ".m", ".k", "['other']", ".x", "[*]", "[*]", "[0]", "[1]", "[", "'", "."];
    let path: String = (0..4).map(|_| *steps.choose(random).unwrap()).collect();
    if let Some(path) = JsonPath::parse(&format!("${path}")) {
        let found = path.extract(&mut Scanner::new(&text, Dialect::default()), &mut scratch, &mut copy);
        assert_eq!(found.is_ok(), outcome.is_ok());
        assert!(found != Ok(true) || str::from_utf8(&copy).is_ok());
    }
}

/// Equal, but for the last bits of a fraction, which `serde_json` does not round exactly.
fn same(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) if a.is_f64() || b.is_f64() => {
            let (a, b) = (a.as_f64().unwrap(), b.as_f64().unwrap());
            (a - b).abs() <= a.abs() * 1e-14 + f64::MIN_POSITIVE
        }
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b)),
        (Value::Object(a), Value::Object(b)) => a.len() == b.len() && a.iter().all(|(name, a)| same(a, &b[name])),
        _ => a == b,
    }
}

/// Rows do not depend on ranges, on blocks, or on the names that earlier records taught the parser to expect.
pub(super) fn json_records(input: &[u8], random: &mut SmallRng) {
    let choices = [
        ("allowComments", "true"),
        ("allowUnquotedFieldNames", "true"),
        ("allowNumericLeadingZeros", "true"),
        ("allowBackslashEscapingAnyCharacter", "true"),
        ("allowUnquotedControlChars", "true"),
        ("encoding", "UTF-8"),
        ("mode", "DROPMALFORMED"),
        ("multiLine", "true"),
        ("maxRecordBytes", "90"),
        ("prefersDecimal", "true"),
        ("inferTimestamp", "true"),
    ];
    let pairs = some_of(&choices, random);
    read_both_ways(&decoder("json", JSON_SCHEMA, &pairs), input, random).unwrap();
    format("json", &options(&pairs)).unwrap().infer_schema(&[&Memory::new(input)]).unwrap();

    let objects = input.split(|&byte| byte == b'\n').filter(|line| !line.contains(&b'\r'));
    let objects =
        objects.filter_map(|line| Some((line, serde_json::from_slice::<Value>(line).ok().filter(Value::is_object)?)));
    let (lines, expected): (Vec<_>, Vec<_>) = objects.unzip();
    let rows = Decoded::of(&decoder("json", "s STRING, n BIGINT", &[]), lines.join(&b'\n')).unwrap().lines();
    assert_eq!(rows.len(), expected.len());
    for (row, expected) in rows.iter().map(|row| serde_json::from_str::<Value>(row).unwrap()).zip(expected) {
        assert!(!expected["s"].is_string() || row["s"] == expected["s"]);
        assert!(!expected["n"].is_i64() || row["n"] == expected["n"]);
    }
}

/// Rows do not depend on ranges or blocks, and any text that is written as cells reads back the same.
pub(super) fn csv_records(input: &[u8], random: &mut SmallRng) {
    let punctuation = [("sep", "||"), ("sep", "é"), ("sep", "\\t"), ("escape", "\""), ("quote", "'"), ("comment", "#")];
    let stray_quotes = ["STOP_AT_CLOSING_QUOTE", "SKIP_VALUE", "RAISE_ERROR"];
    let choices = [
        ("header", "true"),
        ("multiLine", "true"),
        ("ignoreLeadingWhiteSpace", "true"),
        ("ignoreTrailingWhiteSpace", "true"),
        ("unescapedQuoteHandling", *stray_quotes.choose(random).unwrap()),
        ("skipRows", "1"),
        ("lineSep", "\r\n"),
        ("maxRecordBytes", "90"),
    ];
    let pairs = some_of(&[&punctuation[..], &choices].concat(), random);
    let schema = "s STRING, n BIGINT, d DOUBLE, t TIMESTAMP, _corrupt_record STRING";
    let strict = [&pairs[..], &[("enforceSchema", "true")]].concat();
    read_both_ways(&decoder("csv", schema, &strict), input, random).unwrap();
    let _ = Decoded::of(&decoder("csv", schema, &pairs), input);
    let _ = format("csv", &options(&pairs).with("inferSchema", true)).unwrap().infer_schema(&[&Memory::new(input)]);

    let mut pairs = some_of(&punctuation[1..], random);
    pairs.extend([("multiLine", "true"), ("lineSep", "\n"), ("encoding", "UTF-8"), ("header", "true")]);
    pairs.extend([("ignoreLeadingWhiteSpace", "false"), ("ignoreTrailingWhiteSpace", "false")]);
    let text = format!("{}.", String::from_utf8_lossy(input));
    let column: ArrayRef = Arc::new(StringViewArray::from(vec![text.as_str(); 2]));
    let batch = RecordBatch::try_from_iter([("a", column.clone()), ("b", column)]).unwrap();
    let (encoder, mut written) = (CsvEncoder::with_options(&options(&pairs), &Session::default()).unwrap(), Vec::new());
    encoder.write_header(&batch.schema(), &mut written);
    encoder.write_lines(&batch, &mut written).unwrap();
    let decoded = Decoded::of(&decoder("csv", "a STRING, b STRING", &pairs), written).unwrap();
    assert_eq!(decoded.lines(), Decoded { batches: vec![batch], ..Decoded::default() }.lines());
}

/// Lines do not depend on ranges or blocks in any encoding, and in UTF-8 are what a plain split gives.
pub(super) fn text_records(input: &[u8], random: &mut SmallRng) {
    let encoding = *["UTF-16", "UTF-32LE", "Shift_JIS", "latin1"].choose(random).unwrap();
    let pairs = some_of(&[("encoding", encoding), ("wholetext", "true"), ("maxRecordBytes", "20")], random);
    read_both_ways(&decoder("text", "value STRING", &pairs), input, random).unwrap();

    let text = format!("text{}.", String::from_utf8_lossy(input));
    let separator = [None, None, Some("||"), Some("<>"), Some("é"), Some("\r\n")].choose(random).unwrap();
    let pairs: Vec<_> = separator.iter().map(|&separator| ("lineSep", separator)).collect();
    let decoded = read_both_ways(&decoder("text", "value STRING", &pairs), text.as_bytes(), random).unwrap();
    let lines: Vec<_> =
        decoded.batches.iter().flat_map(|batch| batch.column(0).as_string_view().iter().flatten()).collect();
    let plain = if separator.is_some() { text } else { text.replace("\r\n", "\n").replace('\r', "\n") };
    assert_eq!(lines, plain.split(separator.unwrap_or("\n")).collect::<Vec<_>>());
}

/// Every way to search finds the same byte.
pub(super) fn byte_search(input: &[u8], random: &mut SmallRng) {
    let (a, b) = (input.choose(random).copied().unwrap_or(0), random.random());
    let below = *[0, 1, b' ', 128].choose(random).unwrap();
    for from in (0..8).map(|_| random.random_range(0..input.len() + 2)) {
        let expected = search::find_bytewise(input, from, a, b, below);
        assert_eq!(search::find(input, from, a, b, below), expected);
        if let Some(chunk) = input.get(from..).and_then(<[u8]>::first_chunk) {
            let first = search::portable::hits(chunk, a, b, below) | 1 << 16;
            assert_eq!(first.trailing_zeros() as usize, (expected - from).min(16));
        }
    }
}
