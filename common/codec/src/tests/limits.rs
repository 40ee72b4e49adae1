//! Records that are too long or too deep are malformed, and cost bounded memory.

use std::cell::Cell;
use std::io::{self, Read};

use tidewheel_error::Result;

use super::{Decoded, Memory, assert_says, decoder, format, options, ranges};
use crate::TextFile;

/// A line of this many bytes between two short ones, which is never in memory. It notes the largest read.
struct LongLine {
    length: u64,
    largest_read: Cell<usize>,
}

struct Watched<'a, R>(R, &'a Cell<usize>);

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.set(self.1.get().max(buffer.len()));
        self.0.read(buffer)
    }
}

impl TextFile for LongLine {
    fn name(&self) -> String {
        "input".to_owned()
    }

    fn stored_bytes(&self) -> u64 {
        self.length
    }

    fn open(&self, _: u64) -> Result<Box<dyn Read + '_>> {
        let bytes = b"{\"a\":1}\n".chain(io::repeat(b'x').take(self.length)).chain(&b"\n{\"a\":2}"[..]);
        Ok(Box::new(Watched(bytes, &self.largest_read)))
    }
}

#[test]
fn a_record_over_16_mb_is_malformed_and_never_held_whole() {
    let file = LongLine { length: 48 << 20, largest_read: Cell::new(0) };
    let decoded = Decoded::of_ranges(&decoder("json", "a INT", &[]), &file, std::iter::once(0..u64::MAX)).unwrap();
    assert_eq!(decoded.lines(), [r#"{"a":1}"#, "{}", r#"{"a":2}"#]);
    assert_says(decoded.report(), &["line 2", "16777216", "`maxRecordBytes`"]);
    assert_eq!(decoded.malformed[0].0, [b'x'; 1024]);
    assert!(file.largest_read.get() <= 8 << 20, "blocks stop doubling at the limit");
}

#[test]
fn the_limit_is_exact_and_the_same_for_every_range() {
    let text = format!("{}\r\n{}\r\nend", "a".repeat(20), "b".repeat(21));
    let decoder = decoder("text", "value STRING", &[("maxRecordBytes", "20")]);
    for step in 1..text.len() {
        let file = Memory { bytes: text.as_bytes(), stored_bytes: step as u64 };
        let decoded = Decoded::of_ranges(&decoder, &file, ranges(text.len(), step)).unwrap();
        assert_eq!(decoded.lines(), [format!(r#"{{"value":"{}"}}"#, "a".repeat(20)), r#"{"value":"end"}"#.to_owned()]);
        assert_says(decoded.report(), &["byte 22"]);
    }
}

#[test]
fn a_long_quoted_cell_is_passed_over_to_its_closing_quote() {
    let text = format!("1,\"{}\"\n2,x\n", "9,y\n".repeat(10_000));
    let decoder = decoder("csv", "a INT, b STRING", &[("multiLine", "true"), ("maxRecordBytes", "100")]);
    assert_eq!(Decoded::of(&decoder, text).unwrap().lines(), ["{}", r#"{"a":2,"b":"x"}"#]);
}

#[test]
fn an_array_that_is_over_the_limit_is_read_element_by_element() {
    let rows: Vec<_> = (0..2000).map(|a| format!(r#"{{"a":{a},"s":"],\"{{"}}"#)).collect();
    let text = format!(" [\n{}\n]\n", rows.join(",\n"));
    let pairs = [("multiLine", "true"), ("maxRecordBytes", "100")];
    let decoded = Decoded::of(&decoder("json", "a INT, s STRING", &pairs), &text).unwrap();
    assert_eq!((decoded.lines(), decoded.malformed), (rows, vec![]));
    let inferred = format("json", &options(&pairs)).unwrap().infer_schema(&[&Memory::new(text.as_bytes())]).unwrap();
    assert_eq!(inferred.fields().len(), 2);
}

#[test]
fn json_may_nest_200_deep_and_no_deeper() {
    let nested =
        |name, depth: usize| format!(r#"{{"a":1,"{name}":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1));
    let decoder = decoder("json", "a INT, s STRING", &[]);
    for name in ["s", "unread"] {
        assert_eq!(Decoded::of(&decoder, nested(name, 200)).unwrap().malformed, []);
        for depth in [201, 100_000] {
            let decoded = Decoded::of(&decoder, nested(name, depth)).unwrap();
            assert_eq!(decoded.lines(), ["{}"]);
            assert_says(decoded.report(), &["200 deep"]);
        }
    }
}

#[test]
fn a_record_of_too_many_cells_is_malformed() {
    let decoded = Decoded::of(&decoder("csv", "a STRING", &[]), "x,".repeat(30_000)).unwrap();
    assert_says(decoded.report(), &["20480", "`maxColumns`"]);
}

#[test]
fn the_rows_of_a_malformed_array_share_one_copy_of_it() {
    let text = format!(r#"[{}{{"a":"x"}}]"#, "{},".repeat(999));
    let decoded = Decoded::of(&decoder("json", "a INT, _corrupt_record STRING", &[]), &text).unwrap();
    let corrupt = decoded.batches[0].column(1);
    assert_eq!((corrupt.len(), corrupt.null_count()), (1000, 0));
    assert!(corrupt.get_buffer_memory_size() < 20 * text.len());
}
