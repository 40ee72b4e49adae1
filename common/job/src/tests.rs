//! Tests of reading job files.

use std::path::Path;
use std::time::Duration;

use tidewheel_error::{ErrorKind, Result};

use crate::document::Document;
use crate::*;

const JOB: &str = r#"name = "<script>"
checkpoint = "checkpoint"

[conf]
spark.sql.shuffle.partitions = 4

[sources.lines]
format = "Socket"
options = { HOST = "localhost", port = 9999, kafka.group.id = "g", topics = ["a", "b"] }
watermark = { column = "ts", delay = "1 hour 30 minutes", max_future = "1d", idle_timeout = "500ms" }

[tables.stop]
format = "csv"
options = { path = "stop.csv" }
refresh = "1 minute"

[[views]]
name = "words"
sql = "SELECT 'é' FROM lines"
drop_duplicates = []
batch_window = { length = "30 seconds", slide = 2 }

[[queries]]
name = "counts"
sql = '''
SELECT word
FROM words'''
per_batch = true
output_mode = "Update"
trigger = "5 seconds"
sink = [{ format = "console" }, { format = "csv", path = "out", partition_by = ["day"], name = "files" }]
late_rows = { format = "json", path = "late" }
"#;

const PASSWORD: &str = "hunter2\"\n[[queries]]\nname = '${OTHER}";

fn parse(text: &str) -> Result<Job> {
    Job::parse(text, "job.toml", &|name| (name == "PASSWORD").then(|| PASSWORD.to_owned()))
}

fn changed(old: &str, new: &str) -> Result<Job> {
    assert!(JOB.contains(old), "{old}");
    parse(&JOB.replacen(old, new, 1))
}

#[test]
fn every_key_is_read_and_survives_the_trip_as_json() {
    let job = Job::from_json(&parse(JOB).unwrap().to_json().unwrap()).unwrap();
    assert_eq!(job.name, "<script>");
    assert!(job.base.is_absolute());
    assert_eq!(job.conf.integer(conf::SHUFFLE_PARTITIONS, 1..=9), Ok(Some(4)));

    let source = &job.sources[0];
    let options = &source.connector.options;
    assert_eq!((source.connector.format.as_str(), options.get("host")), ("socket", Some("localhost")));
    assert_eq!(options.get("topics"), Some("a,b"));
    assert_eq!(options.with_prefix("KAFKA.").collect::<Vec<_>>(), [("group.id", "g")]);
    let watermark = source.watermark.as_ref().unwrap();
    assert_eq!(watermark.delay, Duration::from_mins(90));
    assert_eq!(watermark.max_future, Some(Duration::from_hours(24)));
    assert_eq!(watermark.idle_timeout, Some(Duration::from_millis(500)));
    assert_eq!(job.tables[0].connector.path.as_deref(), Some("stop.csv"));
    assert_eq!(job.tables[0].refresh, Some(Duration::from_mins(1)));

    let window = job.views[0].batch_window.as_ref().unwrap();
    assert_eq!((window.length, window.slide), (Extent::Time(Duration::from_secs(30)), Extent::Batches(2)));
    assert!(job.views[0].deduplication.as_ref().is_some_and(|spec| spec.columns.is_empty() && !spec.within_watermark));
    let query = job.query("counts").unwrap();
    assert_eq!((query.output_mode, query.trigger), (OutputMode::Update, Trigger::Interval(Duration::from_secs(5))));
    assert_eq!(query.sinks[1].name.as_deref(), Some("files"));
    assert_eq!(query.sinks[1].connector.partition_by, ["day"]);
    assert!(query.per_batch && query.late_rows.is_some() && query.bad_rows.is_none());
}

#[test]
fn the_first_encoded_form_still_opens() {
    let stored = r#"[1,{"name":"j","base":"/b","sources":[{"name":"s","connector":{"format":"rate"}}],
        "queries":[{"name":"q","sql":{"text":"SELECT 1"},"output_mode":"update","trigger":"available_now"}]}]"#;
    let job = Job::from_json(stored).unwrap();
    assert_eq!((job.queries[0].output_mode, job.queries[0].trigger), (OutputMode::Update, Trigger::AvailableNow));
    assert!(Job::from_json(&stored.replace("[1,", "[2,")).unwrap_err().to_string().contains("upgrade"));
}

#[test]
fn a_mistake_is_refused_at_its_line() {
    for (old, new, line, text) in [
        ("checkpoint =", "checkpiont =", 2, "did you mean `checkpoint`?"),
        ("shuffle.partitions", "shuffle.partition", 5, "did you mean `spark.sql.shuffle.partitions`?"),
        ("format = \"Socket\"", "format = Socket", 8, "not valid TOML"),
        ("format = \"Socket\"", "format = “Socket”", 8, "straight quotes"),
        ("format = \"Socket\"", "host = 'h'", 8, "go in options"),
        ("format = \"Socket\"", "", 7, "needs the key `format`"),
        ("port = 9999", "host = 1", 9, "set twice"),
        ("port = 9999", "port = ${PORT}", 9, "inside quotes"),
        ("port = 9999", "port = '${PORT}'", 9, "PORT is not set"),
        ("1 hour 30 minutes", "-1 hour", 10, "`delay` must be a length of time"),
        ("\"1 hour 30 minutes\"", "10", 10, "`delay` must be a length of time"),
        ("[[views]]", "[views]", 17, "[[views]]"),
        ("name = \"words\"", "name = \"LINES\"", 18, "already a source"),
        ("drop_duplicates =", "dropDuplicates =", 20, "did you mean `drop_duplicates`?"),
        ("slide = 2", "slide = 0", 21, "more than zero"),
        ("\"Update\"", "\"updates\"", 29, "did you mean `update`?"),
        ("\"5 seconds\"", "\"soon\"", 30, "available_now"),
        ("{ format = \"console\" }", "\"console\"", 31, "{ format = ... }"),
    ] {
        let error = changed(old, new).unwrap_err();
        let message = error.to_string();
        assert_eq!(error.kind(), ErrorKind::Refused);
        assert!(message.starts_with(&format!("job.toml:{line}:")) && message.contains(text), "{new}: {message}");
    }
}

#[test]
fn options_and_overrides_are_checked_where_they_were_written() {
    let mut job = parse(JOB).unwrap();
    let options = &job.sources[0].connector.options;
    let unknown = options.check_names(&[&["host", "ports"], &["kafka.*", "topics"]]).unwrap_err().to_string();
    assert!(unknown.starts_with("job.toml:9:33: unknown option `port`; did you mean `ports`?"), "{unknown}");
    assert!(options.integer("Port", 1..=80).unwrap_err().to_string().contains("from 1 to 80"));
    assert!(options.require("topic").unwrap_err().to_string().starts_with("job.toml:9:1:"));

    job.override_conf("SPARK.sql.shuffle.partitions=7").unwrap();
    assert_eq!(job.conf.get(conf::SHUFFLE_PARTITIONS), Some("7"));
    assert!(job.override_conf("spark.sql.ansi=true").unwrap_err().to_string().starts_with("--conf: unknown"));
    assert!(job.override_conf("ansi").is_err());
}

#[test]
fn a_position_in_sql_is_found_through_escapes_and_variables() {
    for written in [
        "\"SELECT 'é' FROM here\"",
        "'SELECT \\n here'",
        "\"SELECT\\t\\u00e9\\\"\\\\\\n here\"",
        "'''\nSELECT 1\n  FROM here\n'''",
        "\"\"\"\nSELECT \\\n   a, \\\n\n here\"\"\"",
        "\"SELECT '${PASSWORD}', '$${x}', '${UNSET:-ab}', $1 here\"",
    ] {
        let job = changed("\"SELECT 'é' FROM lines\"", written).unwrap();
        let sql = &job.views[0].sql;
        let message = job.error_in_sql(sql, sql.text.find("here").unwrap(), "no").to_string();
        let [_, quoted, caret] = message.lines().collect::<Vec<_>>()[..] else { panic!("{message}") };
        assert!(quoted.chars().skip(caret.len() - 1).collect::<String>().starts_with("here"), "{message}");
    }
}

#[test]
fn a_secret_is_only_ever_a_value_and_is_never_shown() {
    let job = changed("\"localhost\"", "\"${PASSWORD}\"").unwrap();
    let source = &job.sources[0];
    assert_eq!((source.connector.options.get("host"), job.queries.len()), (Some(PASSWORD), 1));
    let shown = [
        format!("{job:?} {source:?}"),
        source.connector.options.boolean("host").unwrap_err().to_string(),
        changed("\"Update\"", "\"${PASSWORD}\"").unwrap_err().to_string(),
        job.redact(&format!("{PASSWORD} {PASSWORD:?} {}", PASSWORD.to_uppercase())),
    ];
    assert!(shown.iter().all(|text| !text.to_lowercase().contains("hunter2")), "{shown:?}");

    let mut secrets = Secrets::default();
    secrets.add("PIN", "12");
    secrets.add("WORD", "word");
    assert_eq!(secrets.redact(&secrets.redact("line 12: `12`, word")), "line 12: `${PIN}`, ${WORD}");
}

#[test]
fn a_file_is_the_same_however_it_was_saved() {
    let windows = JOB.replace('\n', "\r\n");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{windows}");
    let decode = |bytes: &[u8]| Document::decode(Path::new("job.toml"), bytes);
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
    ] {
        assert_eq!(decode(&bytes).unwrap().text, JOB);
    }
    let latin1: Vec<u8> = JOB.chars().map(|c| c as u8).collect();
    assert!(decode(&latin1).unwrap_err().to_string().starts_with("job.toml:19:16: this is not UTF-8"));
}

#[test]
fn size_and_depth_are_limited() {
    let padded = |bytes: usize| parse(&format!("{JOB}#{}", "x".repeat(bytes - JOB.len() - 1)));
    assert!(padded(MAX_JOB_FILE_BYTES).is_ok());
    assert!(padded(MAX_JOB_FILE_BYTES + 1).unwrap_err().to_string().contains("1 MB"));
    assert!(changed("9999", &"[".repeat(100_000)).unwrap_err().to_string().contains("not valid TOML"));
}

#[test]
fn units_are_read_as_spark_reads_them() {
    let micros = |text| parse_duration(text).map(|duration| duration.as_micros());
    assert_eq!(micros("INTERVAL 1.5 Seconds"), Some(1_500_000));
    assert_eq!(micros("1 month"), micros("31 days"));
    assert_eq!(["", "5", "seconds", "1 fortnight", "99999 years"].map(micros), [None; 5]);
    assert_eq!(["16m", "1.5 KiB", "7", "1 mile"].map(parse_bytes), [Some(16 << 20), Some(1536), Some(7), None]);
}
