use std::sync::Arc;

use arrow::array::RecordBatch;
use parking_lot::Mutex;
use tidewheel_job::OutputMode;
use tidewheel_proto::BatchId;

use crate::CommittedOutput;
use crate::testing::{Site, json_rows, spec};

/// What batch 3 prints, with each chunk from a writer of its own.
fn printed(settings: &str, watermark_ms: Option<i64>, rows: &RecordBatch, writers: usize) -> String {
    let (site, text) = (Site::new(), Arc::new(Mutex::new(Vec::new())));
    let sink = site.sink(&spec("console", settings), rows, OutputMode::Append).unwrap();
    let receipt = site.stage(&*sink, 1, 3, std::slice::from_ref(rows));
    let (mut publisher, writes) = (sink.publisher(&site.context(1)).unwrap(), text.clone());
    publisher.redirect(Arc::new(move |bytes| writes.lock().push(String::from_utf8(bytes.to_vec()).unwrap())));
    publisher
        .publish(CommittedOutput { batch: BatchId(3), watermark_ms, receipts: &vec![&receipt[..]; writers] })
        .unwrap();
    assert_eq!(text.lock().len(), 1);
    text.lock().remove(0)
}

const HEADING: &str =
    "-------------------------------------------\nBatch: 3\n-------------------------------------------\n";

#[test]
fn a_table_is_laid_out_as_in_spark() {
    let text = r#"{"word":"a line\nthat is longer than a cell","n":1,"more":{"tags":["x",null],"bytes":"YWI="}}
                  {"word":"日本\u001b"}"#;
    let rows = json_rows("word STRING, n INT, more STRUCT<tags: ARRAY<STRING>, bytes: BINARY>", text);
    let expected = r"+--------------------+----+--------------------+
|                word|   n|                more|
+--------------------+----+--------------------+
|a line\nthat is l...|   1|{[x, NULL], [61 62]}|
|          日本\u001b|NULL|                NULL|
+--------------------+----+--------------------+
";
    assert_eq!(printed("", None, &rows, 1), format!("{HEADING}{expected}\n"));

    let numbers = json_rows("n INT", "{\"n\":1}\n{\"n\":22}");
    let expected = "+---+\n|n  |\n+---+\n|1  |\n|22 |\n|1  |\n+---+\nonly showing top 3 rows\n";
    assert_eq!(printed("truncate=false; numRows=3", None, &numbers, 2), format!("{HEADING}{expected}"));
    assert!(printed("numRows=1", None, &numbers, 1).ends_with("|  1|\n+---+\nonly showing top 1 row\n"));
    assert_eq!(printed("", None, &numbers, 0), format!("{HEADING}+---+\n|  n|\n+---+\n+---+\n\n"));
}

#[test]
fn json_is_one_line_for_each_batch() {
    let rows = json_rows("word STRING, n INT", r#"{"word":"owl"}"#);
    assert_eq!(
        printed("style=json", Some(1_709_295_060_000), &rows, 2),
        "{\"batchId\":3,\"watermark\":\"2024-03-01T12:11:00.000Z\",\"rows\":[{\"word\":\"owl\"},{\"word\":\"owl\"}]}\n"
    );
    assert_eq!(printed("style=json", None, &rows, 0), "{\"batchId\":3,\"rows\":[]}\n");
}
