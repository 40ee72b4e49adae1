//! Files as they really come: each gives the clean rows, or a message that names the cause.

use bytes::Bytes;
use tidewheel_functions::types::parse_schema;

use super::{Decoded, Memory, Pairs, assert_says, decoder, format, options, ranges};

const SCHEMA: &str = "id INT, name STRING";
const HEADER: Pairs = &[("header", "true")];
const CLEAN: [&str; 2] = [r#"{"id":1,"name":"Zoë"}"#, r#"{"id":2,"name":"a name of more than twelve bytes"}"#];
const CSV: &str = "id,name\n1,Zoë\n2,a name of more than twelve bytes\n";

fn json() -> String {
    CLEAN.join("\n")
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| character as u8).collect()
}

/// Checks the rows of a file, read whole and in ranges of every size.
#[track_caller]
fn assert_clean(name: &str, pairs: Pairs, bytes: impl AsRef<[u8]>) {
    let (decoder, bytes) = (decoder(name, SCHEMA, pairs), bytes.as_ref());
    for step in 1..=bytes.len() {
        let decoded = Decoded::of_ranges(&decoder, &Memory::new(bytes), ranges(bytes.len(), step)).unwrap();
        assert_eq!(decoded.lines(), CLEAN, "ranges of {step}");
        assert_eq!(decoded.malformed, [], "ranges of {step}");
    }
    let mut decoded = Decoded::default();
    decoder.decode("memory", &Bytes::copy_from_slice(bytes), &mut decoded).unwrap();
    assert_eq!(decoded.lines(), CLEAN);
}

fn csv_failure(pairs: Pairs, text: impl AsRef<[u8]>) -> String {
    Decoded::of(&decoder("csv", SCHEMA, pairs), text).unwrap_err().to_string()
}

#[test]
fn marks_encodings_line_ends_and_empty_rows_just_work() {
    for (name, pairs, text) in [("csv", HEADER, CSV.to_owned()), ("json", &[][..], json())] {
        let marked = format!("\u{FEFF}{text}");
        assert_clean(name, pairs, &marked);
        for line_end in ["\r\n", "\r", "\n\n \t\r\n"] {
            assert_clean(name, pairs, format!("{line_end}{}", text.replace('\n', line_end)));
        }
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_clean(name, pairs, utf16(&marked.replace('\n', "\r\n"), order));
            assert_clean(name, pairs, utf16(&text, order));
        }
        assert_clean(name, pairs, marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect::<Vec<_>>());
        for encoding in ["ISO-8859-1", "windows-1252"] {
            assert_clean(name, &[pairs, &[("encoding", encoding)]].concat(), latin1(&text));
        }
        for separator in ["~", "<>", "||"] {
            assert_clean(name, &[pairs, &[("lineSep", separator)]].concat(), text.replace('\n', separator));
        }
    }
}

#[test]
fn a_header_is_matched_by_name() {
    assert_clean("csv", HEADER, "NAME , Id\nZoë,1\na name of more than twelve bytes,2");
    assert_clean("csv", HEADER, ",,,\nx,name,id,\nx,Zoë,1,\nx,a name of more than twelve bytes,2,\n");
    assert_clean("csv", HEADER, format!("sep=,\n{CSV}"));
    assert_clean("csv", &[("header", "true"), ("skipRows", "2")], format!("Report\n\n{CSV}"));
}

#[test]
fn a_row_of_separators_is_nulls_and_is_reported_until_the_user_chooses() {
    let read = |pairs| Decoded::of(&decoder("csv", SCHEMA, pairs), "1,Zoë\n,\n").unwrap();
    let unchosen = read(&[("mode", "FAILFAST")]);
    assert_eq!(unchosen.lines(), [CLEAN[0], "{}"]);
    assert_says(unchosen.report(), &["line 2", "`skipEmptyRows`"]);
    let kept = read(&[("skipEmptyRows", "false")]);
    assert_eq!(kept.lines(), [CLEAN[0], "{}"]);
    assert_eq!(kept.malformed, []);
    assert_clean("csv", &[("header", "true"), ("skipEmptyRows", "true")], CSV.replace('\n', "\n,\n"));
}

#[test]
fn a_header_that_does_not_fit_names_the_option() {
    assert_says(csv_failure(HEADER, CSV.replace(',', ";")), &["input, line 1", "1 column", "`sep` to \";\""]);
    assert_says(csv_failure(HEADER, CSV.replace(',', "\t")), &["`sep` to \"\\t\""]);
    assert_says(csv_failure(HEADER, format!("Report\n\n{CSV}")), &["`Report`", "title", "`skipRows` to 2"]);
    assert_says(csv_failure(HEADER, format!("Report,\n{CSV}")), &["`skipRows` to 1"]);
    assert_says(csv_failure(HEADER, "a,b,c\n1,2,3\n"), &["3 column", "`sep`", "`skipRows`"]);
}

#[test]
fn inference_names_the_option_too() {
    let infer = |text: &[u8]| format("csv", &options(HEADER)).unwrap().infer_schema(&[&Memory::new(text)]).unwrap_err();
    assert_says(infer(CSV.replace(',', ";").as_bytes()), &["input", "`sep`"]);
    assert_says(infer(format!("Report\n\n{CSV}").as_bytes()), &["`skipRows`"]);
    assert_says(infer(&latin1("année,b\n")), &["`encoding`"]);
}

#[test]
fn another_encoding_stops_the_query_before_rows_are_lost() {
    assert_says(csv_failure(HEADER, latin1(CSV)), &["input, line 2", "not UTF-8", "`encoding`"]);
    assert_says(Decoded::of(&decoder("json", SCHEMA, &[]), latin1(&json())).unwrap_err(), &["`encoding`"]);
    assert_says(Decoded::of(&decoder("text", "value STRING", &[]), latin1(CSV)).unwrap_err(), &["`encoding`"]);
}

#[test]
fn bad_bytes_are_malformed_records_once_the_user_has_provided_for_those() {
    let bytes = latin1(&json());
    for pairs in [[("encoding", "UTF-8")], [("mode", "PERMISSIVE")]] {
        let decoded = Decoded::of(&decoder("json", SCHEMA, &pairs), &bytes).unwrap();
        assert_eq!(decoded.lines(), ["{}", CLEAN[1]]);
        assert_says(decoded.report(), &["line 1", "`encoding`"]);
        assert_eq!(decoded.malformed[0].0, latin1(CLEAN[0]));
    }
    let mut kept = Decoded { keeps_malformed: true, ..Decoded::default() };
    decoder("text", "value STRING", &[]).read(&Memory::new(b"a\n\xFF\nb"), 0..u64::MAX, &mut kept).unwrap();
    assert_eq!(kept.lines(), [r#"{"value":"a"}"#, r#"{"value":"b"}"#]);
    assert_says(kept.report(), &["line 2", "`encoding`"]);
    assert_says(Decoded::of(&decoder("json", SCHEMA, &[]), b"{}\n\xC3\x28\xFF\n").unwrap().report(), &["`encoding`"]);
}

#[test]
fn every_doubtful_record_is_reported_with_its_place_and_a_remedy() {
    let cases: &[(&str, &str, &[&str])] = &[
        ("json", "{}\n{\"id\":\"x\"}", &["input, line 2 (byte 3)", "`id` holds `\"x\"`", "INT"]),
        ("json", "{\"id\":", &["`multiLine`"]),
        ("json", "{id:1}", &["character 2", "`allowUnquotedFieldNames`"]),
        ("json", "{\"id\":01}", &["`allowNumericLeadingZeros`"]),
        ("json", "{\"ID\":1}", &["`id` is null", "another case"]),
        ("json", "{\"id\":1}{\"id\":2}", &["not read"]),
        ("csv", "id,name\n1,x", &["`header`"]),
        ("csv", "1;x", &["`sep`"]),
        ("csv", "NA,x", &["`nullValue`"]),
        ("csv", " 1,x", &["`ignoreLeadingWhiteSpace`"]),
        ("csv", "1,\"say \"\"hi\"\"\"", &["`escape`"]),
        ("csv", "1,\"two", &["`multiLine`"]),
    ];
    for (name, text, parts) in cases {
        assert_says(Decoded::of(&decoder(name, SCHEMA, &[]), text).unwrap().report(), parts);
    }
    assert_says(Decoded::of(&decoder("csv", "day DATE", &[]), "01/03/2024").unwrap().report(), &["`dateFormat`"]);
    assert_says(Decoded::of(&decoder("csv", "day DATE", &[]), "45352").unwrap().report(), &["day number"]);
}

#[test]
fn every_mode_reports_a_malformed_record() {
    let text = b"{\"id\":1}\n{\"id\":\"x\"}\n{\"id\":3}\n";
    let dropping = decoder("json", SCHEMA, &[("mode", "dropMalformed")]);
    let dropped = Decoded::of_ranges(&dropping, &Memory::new(text), ranges(text.len(), 5)).unwrap();
    assert_eq!(dropped.lines(), [r#"{"id":1}"#, r#"{"id":3}"#]);
    assert_says(dropped.report(), &["input, byte 9"]);

    let mut failed = Decoded::default();
    let error = decoder("json", SCHEMA, &[("mode", "FAILFAST")]).read(&Memory::new(text), 0..u64::MAX, &mut failed);
    assert_says(error.unwrap_err(), &["input, line 2", "FAILFAST", r#"{"id":"x"}"#]);
    assert_eq!(failed.malformed[0].0, br#"{"id":"x"}"#);
}

#[test]
fn columns_come_in_the_order_asked_for_and_none_still_counts_rows() {
    let schema = parse_schema("id INT, _corrupt_record STRING, name STRING").unwrap();
    for (name, text) in [("csv", "1,x\n2,y\n"), ("json", "{\"id\":1,\"name\":\"x\"}\n{\"id\":2,\"name\":\"y\"}")] {
        let read = |columns: &[usize]| {
            Decoded::of(&format(name, &options(&[])).unwrap().decoder(&schema, columns).unwrap(), text).unwrap().lines()
        };
        assert_eq!(read(&[2, 1, 0]), [r#"{"name":"x","id":1}"#, r#"{"name":"y","id":2}"#]);
        assert_eq!(read(&[]), ["{}", "{}"]);
    }
}

#[test]
fn a_file_of_many_blocks_gives_each_row_once() {
    let rows: Vec<_> = (0..20_000).map(|id| format!(r#"{{"id":{id},"name":"{}"}}"#, "é".repeat(id % 20 + 1))).collect();
    let text = rows.join("\r\n");
    let decoded =
        Decoded::of_ranges(&decoder("json", SCHEMA, &[]), &Memory::new(text.as_bytes()), ranges(text.len(), 600_001));
    assert_eq!(decoded.unwrap().lines(), rows);
}

#[test]
fn bad_options_and_schemas_are_refused() {
    let cases =
        [("sep", ""), ("quote", "''"), ("mode", "x"), ("encoding", "x"), ("locale", "de-DE"), ("timeZone", "x")];
    for (option, value) in cases {
        assert_says(format("csv", &options(&[(option, value)])).unwrap_err(), &[option]);
    }
    let refusal =
        |name, schema| format(name, &options(&[])).unwrap().decoder(&parse_schema(schema).unwrap(), &[]).unwrap_err();
    assert_says(refusal("csv", "a ARRAY<INT>"), &["`a`", "ARRAY<INT>"]);
    assert_says(refusal("json", "a MAP<INT, INT>"), &["`a`", "STRING"]);
    assert_says(refusal("text", "a INT"), &["one STRING column"]);
}
