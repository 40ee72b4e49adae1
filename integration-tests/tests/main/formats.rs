//! Text, CSV and JSON files as they really come, through the command line.

use tidewheel_integration_tests::Scratch;

const JOB: &str = r#"
name = "formats"
checkpoint = "checkpoint"

[sources.e]
format = "csv"
path = "in"
schema = "id INT, name STRING"
options = { header = true }

[[queries]]
name = "result"
sql = "SELECT * FROM e"
trigger = "available_now"
sink = { format = "json", path = "out" }
"#;

const ROWS: [&str; 2] = [r#"{"id":1,"name":"Zoë"}"#, r#"{"id":2,"name":"Ann"}"#];

#[test]
fn a_spreadsheets_utf16_with_other_headings_just_works() {
    let scratch = Scratch::new(JOB);
    let text = "\u{FEFF}Name,ID\r\nZoë,1\r\n\r\nAnn,2\r\n";
    scratch.write("in/1.csv", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    scratch.run(&[]).success();
    assert_eq!(scratch.rows("out"), ROWS);
}

#[test]
fn a_file_that_needs_an_option_names_it_and_is_read_once_that_is_set() {
    let cases: [(&[u8], &str, &str); 3] = [
        (b"id,name\n1,Zo\xEB\n2,Ann\n", "encoding", "\"windows-1252\""),
        ("id;name\n1;Zoë\n2;Ann\n".as_bytes(), "sep", "\";\""),
        ("Staff\n\nid,name\n1,Zoë\n2,Ann\n".as_bytes(), "skipRows", "2"),
    ];
    for (content, option, value) in cases {
        let scratch = Scratch::new(JOB);
        scratch.write("in/1.csv", content);
        scratch.run(&[]).exits(1).says("1.csv").says(&format!("`{option}`"));
        scratch.edit_job("header = true", &format!("header = true, {option} = {value}"));
        scratch.run(&[]).success();
        assert_eq!(scratch.rows("out"), ROWS, "{option}");
    }
}

#[test]
fn an_interval_is_written_with_its_own_fields() {
    let scratch = Scratch::new(JOB);
    scratch.edit_job("SELECT * FROM e", "SELECT date_add(DATE '2024-03-01', id) - DATE '2024-02-28' AS d FROM e");
    scratch.edit_job("sink = {", r#"sink = [{ format = "console" }, { format = "csv", path = "csv" }, {"#);
    scratch.edit_job(r#""out" }"#, r#""out" }]"#);
    scratch.write("in/1.csv", "id,name\n1,Ann\n");
    scratch.run(&[]).success().prints("|INTERVAL '3' DAY|");
    assert_eq!(scratch.rows("out"), [r#"{"d":"INTERVAL '3' DAY"}"#]);
    assert!(scratch.contents("csv").values().any(|bytes| bytes == b"INTERVAL '3' DAY\n"));
}

#[test]
fn a_record_that_is_too_long_or_too_deep_goes_to_bad_rows() {
    let scratch = Scratch::new(JOB);
    scratch.edit_job("format = \"csv\"", "format = \"json\"");
    scratch.edit_job("header = true", "mode = \"DROPMALFORMED\"");
    scratch.edit_job("sink = ", "bad_rows = { format = \"json\", path = \"bad\" }\nsink = ");
    let long = format!(r#"{{"name":"{}"}}"#, "x".repeat(17 << 20));
    let deep = format!(r#"{{"other":{}{}}}"#, "[".repeat(300), "]".repeat(300));
    scratch.write("in/1.json", [ROWS[0], &long, &deep, ROWS[1]].join("\n"));
    scratch.run(&[]).success().says("malformed");
    assert_eq!(scratch.rows("out"), ROWS);
    let bad = scratch.rows("bad");
    assert_eq!(bad.len(), 2);
    assert!(bad.concat().contains("maxRecordBytes") && bad.concat().contains("200 deep"), "{bad:?}");
}
