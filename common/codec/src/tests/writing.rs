//! What is written reads back the same.

use std::sync::Arc;

use arrow::array::{ArrayRef, Date32Array, MapArray, RecordBatch, StructArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_functions::Session;
use tidewheel_functions::types::{entries_field, parse_schema};

use super::{Decoded, Pairs, assert_says, decoder, options};
use crate::{FileEncoder, JsonEncoder};

const SCHEMA: &str = "id INT, name STRING, at TIMESTAMP";
const ROWS: [&str; 2] = [r#"{"id":1,"name":"Zoë, \"Z\"\\","at":"2024-03-01T12:00:00.123Z"}"#, r#"{"name":"x"}"#];

fn write(name: &str, schema: &str, rows: &[&str], pairs: Pairs) -> Result<Vec<u8>> {
    let (fields, options, session) = (parse_schema(schema)?, options(pairs), Session::default());
    let encoder = match name {
        "text" => FileEncoder::text(&fields, &options)?,
        "json" => FileEncoder::json(&options, &session)?,
        _ => FileEncoder::csv(&fields, &options, &session)?,
    };
    let mut file = Vec::new();
    encoder.write_start(&mut file)?;
    for batch in Decoded::of(&decoder("json", schema, &[]), rows.join("\n"))?.batches {
        encoder.write(&batch, &mut file)?;
    }
    Ok(file)
}

#[test]
fn files_read_back_in_every_encoding() {
    for name in ["json", "csv"] {
        for encoding in ["UTF-8", "UTF-16", "UTF-16LE", "UTF-32", "ISO-8859-1", "windows-1252", "GB18030"] {
            let pairs = [("header", "true"), ("encoding", encoding), ("lineSep", "\r\n")];
            let decoded = Decoded::of(&decoder(name, SCHEMA, &pairs), write(name, SCHEMA, &ROWS, &pairs).unwrap());
            assert_eq!(decoded.unwrap().lines(), ROWS, "{name} in {encoding}");
        }
    }
}

#[test]
fn csv_and_text_files_have_sparks_bytes() {
    let csv = "id,name,at\n1,\"Zoë, \\\"Z\\\"\\\\\",2024-03-01T12:00:00.123Z\n,x,\n";
    assert_eq!(write("csv", SCHEMA, &ROWS, &[("header", "true")]).unwrap(), csv.as_bytes());
    assert_eq!(write("text", "s STRING", &[r#"{"s":"a"}"#, "{}"], &[]).unwrap(), b"a\n\n");
}

#[test]
fn what_a_format_or_an_encoding_cannot_hold_is_an_error() {
    assert_says(write("text", SCHEMA, &[], &[]).unwrap_err(), &["one STRING column"]);
    assert_says(write("csv", "w STRUCT<a: INT>", &[], &[]).unwrap_err(), &["`w`", "to_json"]);
    for encoding in ["latin1", "windows-1252"] {
        let outcome = write("text", "s STRING", &[r#"{"s":"a雪"}"#], &[("encoding", encoding)]);
        assert_says(outcome.unwrap_err(), &["`encoding`", "雪"]);
    }
}

#[test]
fn a_map_key_is_written_as_spark_stores_it() {
    let field = entries_field(DataType::Date32, DataType::Date32);
    let DataType::Struct(fields) = field.data_type().clone() else { panic!("entries are structs") };
    let days: ArrayRef = Arc::new(Date32Array::from(vec![1]));
    let entries = StructArray::new(fields, vec![days.clone(), days], None);
    let map: ArrayRef = Arc::new(MapArray::new(field, OffsetBuffer::from_lengths([1]), entries, None, false));
    let mut text = Vec::new();
    let batch = RecordBatch::try_from_iter([("m", map)]).unwrap();
    JsonEncoder::new(&Session::default()).write_lines(&batch, &mut text).unwrap();
    assert_eq!(text, b"{\"m\":{\"1\":\"1970-01-02\"}}\n");
}
