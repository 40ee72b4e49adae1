use std::fs;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch, StringViewArray};
use tidewheel_error::ErrorKind::{Failed, Refused};
use tidewheel_job::OutputMode::{Append, Complete, Update};
use tidewheel_proto::BatchId;

use crate::ConnectorContext;
use crate::testing::{Site, assert_fails, json_rows, lines, publish, spec};

/// One column of text that does not compress.
fn words(count: usize) -> RecordBatch {
    let word = |row: usize| format!("w{:032x}", xxhash_rust::xxh3::xxh3_128(&row.to_le_bytes()));
    let words: ArrayRef = Arc::new(StringViewArray::from_iter_values((0..count).map(word)));
    RecordBatch::try_from_iter_with_nullable([("value", words, true)]).unwrap()
}

fn published(site: &Site) -> Vec<String> {
    site.files("out").into_iter().filter(|name| !name.starts_with(".tidewheel/")).collect()
}

#[test]
fn every_format_and_compression_reads_back_whether_small_or_large() {
    for (format, compression, suffix) in [
        ("text", "none", ".txt"),
        ("csv", "gzip", ".csv.gz"),
        ("csv", "deflate", ".csv.deflate"),
        ("json", "zstd", ".json.zst"),
        ("parquet", "gzip", ".parquet"),
    ] {
        for rows in [words(3), words(3000)] {
            let site = Site::new();
            site.deliver(&spec(format, &format!("path=out; compression={compression}")), &[rows.clone(), rows.clone()]);
            let [marker, file] = &site.files("out")[..] else { panic!("{:?}", site.files("out")) };
            assert!(marker == ".tidewheel/owner" && file.ends_with(suffix), "{file}");
            let read = site.read(&spec(format, "path=out; schema=value STRING")).unwrap();
            assert!(lines(&read) == lines(&[rows.clone(), rows]), "{format}");
        }
    }
}

#[test]
fn only_the_committed_attempt_is_published_and_only_once() {
    for rows in [words(3), words(3000)] {
        let (site, chunks) = (Site::new(), [rows]);
        let sink = site.sink(&spec("text", "path=out; maxRecordsPerFile=2000"), &chunks[0], Append).unwrap();
        let _lost = site.stage(&*sink, 1, 0, &chunks);
        let receipt = site.stage(&*sink, 2, 0, &chunks);
        assert!(site.files("out").iter().all(|name| name.starts_with('.') && name.ends_with(".tmp")));

        for term in [2, 2, 3] {
            publish(&mut *sink.publisher(&site.context(term)).unwrap(), 0, &[&receipt]).unwrap();
            assert!(lines(&site.read(&spec("text", "path=out")).unwrap()) == lines(&chunks));
        }
        assert_eq!(published(&site).len(), chunks[0].num_rows().div_ceil(2000));

        let (current, next) = (site.context(3), site.stage(&*sink, 3, 1, &chunks));
        let mut publisher = sink.publisher(&current).unwrap();
        publisher.discard_stale(current.attempt).unwrap();
        publish(&mut *publisher, 1, &[&next]).unwrap();
        assert!(site.files("out/.tidewheel/staging").is_empty());
    }
}

#[test]
fn no_rows_make_no_file() {
    let site = Site::new();
    site.deliver(&spec("csv", "path=out; header=true"), &[words(0)]);
    site.deliver(&spec("parquet", "path=out; partition_by=k"), &[json_rows("k INT, v INT", "")]);
    assert!(published(&site).is_empty());
}

#[test]
fn lost_staged_rows_fail_and_a_changed_path_does_not_lose_them() {
    let (site, chunks) = (Site::new(), [words(3000)]);
    let sink = site.sink(&spec("text", "path=out"), &chunks[0], Append).unwrap();
    let receipt = site.stage(&*sink, 1, 0, &chunks);
    let elsewhere = site.sink(&spec("text", "path=elsewhere"), &chunks[0], Append).unwrap();
    publish(&mut *elsewhere.publisher(&site.context(2)).unwrap(), 0, &[&receipt]).unwrap();
    assert_eq!(published(&site).len(), 1);

    let receipt = site.stage(&*sink, 2, 1, &chunks);
    fs::remove_dir_all(site.path("out/.tidewheel/staging")).unwrap();
    assert_fails(publish(&mut *sink.publisher(&site.context(2)).unwrap(), 1, &[&receipt]), Failed, &["are gone"]);
}

#[test]
fn partition_values_are_escaped_and_read_back() {
    let site = Site::new();
    let text = r#"{"k":"../a=b","v":1,"t":"2024-03-01T12:00:00"}
                  {"k":"","v":2}
                  {"v":3}"#;
    site.deliver(&spec("json", "path=out; partition_by=T,k"), &[json_rows("k STRING, v INT, t TIMESTAMP", text)]);
    let folders: Vec<_> = published(&site).iter().map(|name| name.rsplit_once('/').unwrap().0.to_owned()).collect();
    assert_eq!(
        folders,
        ["t=2024-03-01 12%3A00%3A00/k=..%2Fa%3Db", "t=__HIVE_DEFAULT_PARTITION__/k=__HIVE_DEFAULT_PARTITION__"]
    );
    let read = site.read(&spec("json", "path=out")).unwrap();
    assert_eq!(lines(&read), ["1|2024-03-01 12:00:00|../a=b", "2|null|null", "3|null|null"]);

    let long = json_rows("k STRING, v INT", &format!(r#"{{"k":"{}"}}"#, "x".repeat(300)));
    let sink = site.sink(&spec("json", "path=out; partition_by=k"), &long, Append).unwrap();
    assert_fails(sink.writer(&site.context(1), BatchId(1), 0).unwrap().write(&long), Failed, &["255 bytes"]);
}

#[test]
fn many_mixed_partitions_get_a_file_each_and_a_short_receipt() {
    let site = Site::new();
    let keys = StringViewArray::from_iter_values((0..600).map(|row| format!("{:0200}x", row % 300)));
    let columns: [(_, ArrayRef); 2] = [("k", Arc::new(keys)), ("v", Arc::new(Int32Array::from_iter_values(0..600)))];
    let rows = RecordBatch::try_from_iter(columns).unwrap();
    site.deliver(&spec("csv", "path=out; partition_by=k"), &[rows.clone(), rows]);
    assert_eq!((published(&site).len(), site.files("out").len()), (300, 301));
    assert_eq!(lines(&site.read(&spec("csv", "path=out; schema=v INT")).unwrap()).len(), 1200);
}

#[test]
fn rows_beyond_one_gathering_all_arrive() {
    let site = Site::new();
    let values = StringViewArray::from_iter_values((0..40).map(|row| format!("{row:050000}")));
    let columns: [(_, ArrayRef); 2] = [("v", Arc::new(values)), ("k", Arc::new(Int32Array::from_iter_values(0..40)))];
    site.deliver(&spec("text", "path=out; partition_by=k"), &vec![RecordBatch::try_from_iter(columns).unwrap(); 20]);
    // Some of the 40 folders, but at most 32, kept a file open for both gatherings.
    assert!((2 * 40 - 32..2 * 40).contains(&published(&site).len()));
    let bytes: u64 = published(&site).iter().map(|name| site.path("out").join(name).metadata().unwrap().len()).sum();
    assert_eq!(bytes, 20 * 40 * 50_001);
}

#[test]
fn a_folder_belongs_to_one_checkpoint() {
    let site = Site::new();
    let sink = site.sink(&spec("text", "path=out"), &words(1), Append).unwrap();
    sink.check(None).unwrap();
    assert!(!site.path("out").exists());
    sink.publisher(&site.context(1)).unwrap();
    sink.check(Some("id")).unwrap();
    assert_fails(sink.check(None), Refused, &["another query (`q`"]);
    assert_fails(sink.publisher(&ConnectorContext { query_id: "other".into(), ..site.context(1) }), Refused, &["`q`"]);

    site.write("spark/_spark_metadata/0", 0, "v1");
    assert_fails(site.sink(&spec("text", "path=spark"), &words(1), Append).unwrap().check(None), Refused, &["Spark"]);
}

#[test]
fn mistakes_are_refused_with_the_remedy() {
    let (site, rows) = (Site::new(), json_rows("day INT, tags ARRAY<INT>", ""));
    for (settings, mode, cause) in [
        ("path=out", Update, "only the append"),
        ("path=out", Complete, "only the append"),
        ("", Append, "need a `path`"),
        ("path=out; partition_by=dya", Append, "did you mean `day`"),
        ("path=out; partition_by=tags", Append, "ARRAY<INT>"),
        ("path=out; partition_by=day,DAY", Append, "twice"),
        ("path=out; compression=rar", Append, "`snappy`"),
    ] {
        assert_fails(site.sink(&spec("parquet", settings), &rows, mode), Refused, &[cause]);
    }
    let (one, twice) = (rows.project(&[0]).unwrap(), rows.project(&[0, 0]).unwrap());
    assert_fails(site.sink(&spec("json", "path=out; partition_by=day"), &one, Append), Refused, &["at least one"]);
    assert_fails(site.sink(&spec("json", "path=out"), &twice, Append), Refused, &["two columns are named `day`"]);
}
