use std::fs::{self, File};
use std::sync::Arc;

use arrow::array::*;
use parquet::arrow::ArrowWriter;
use parquet::basic::Encoding;
use parquet::file::metadata::ParquetMetaDataReader;
use parquet::file::properties::WriterProperties;
use tidewheel_error::ErrorKind::{Failed, Refused};
use tidewheel_error::Result;
use tidewheel_functions::types::parse_schema;
use tidewheel_job::OutputMode;

use crate::testing::{Site, assert_fails, json_rows, lines, read_splits, spec};

/// A file as another tool would write it.
fn foreign(columns: Vec<(&str, ArrayRef)>, group_rows: usize) -> Vec<u8> {
    let rows = columns.into_iter().map(|(name, column)| (name, column, true));
    let rows = RecordBatch::try_from_iter_with_nullable(rows).unwrap();
    let properties =
        WriterProperties::builder().set_dictionary_enabled(false).set_max_row_group_row_count(Some(group_rows));
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties.build())).unwrap();
    writer.write(&rows).unwrap();
    writer.into_inner().unwrap()
}

fn read_as(file: &[u8], settings: &str) -> Result<Vec<String>> {
    let site = Site::new();
    site.write("in/a.parquet", 0, file);
    Ok(lines(&site.read(&spec("parquet", &format!("path=in; {settings}")))?))
}

#[test]
fn every_type_comes_back_as_it_was_written() {
    let schema = "b BOOLEAN, i8 TINYINT, i16 SMALLINT, i INT, l BIGINT, f FLOAT, d DOUBLE, small DECIMAL(5,2), \
                  large DECIMAL(38,10), s STRING, bin BINARY, day DATE, t TIMESTAMP, ntz TIMESTAMP_NTZ, \
                  nested ARRAY<STRUCT<m: MAP<STRING, ARRAY<INT>>, t: TIMESTAMP>>";
    let text = r#"{"b":true,"i8":-1,"i16":2,"i":3,"l":4,"f":0.5,"d":-0.25,"small":1.25,"large":-1e27,"s":"longer than twelve bytes","bin":"/wA=","day":"1969-12-31","t":"0001-01-01T00:00:00.000001Z","ntz":"2024-03-01T12:00:00","nested":[null,{"m":{"k":[1,null]},"t":"2024-03-01"}]}
                  {}"#;
    let (site, rows) = (Site::new(), json_rows(schema, text));
    site.deliver(&spec("parquet", "path=out"), std::slice::from_ref(&rows));
    assert_eq!(site.read(&spec("parquet", "path=out")).unwrap(), [rows]);
}

#[test]
fn intervals_are_stored_as_numbers_or_refused() {
    let site = Site::new();
    let columns: [(_, ArrayRef); 2] = [
        ("d", Arc::new(DurationMicrosecondArray::from(vec![5]))),
        ("y", Arc::new(IntervalYearMonthArray::from(vec![14]))),
    ];
    let rows = RecordBatch::try_from_iter(columns).unwrap();
    site.deliver(&spec("parquet", "path=out"), std::slice::from_ref(&rows));
    assert_eq!(lines(&site.read(&spec("parquet", "path=out")).unwrap()), ["5|14"]);
    let declared = spec("parquet", "path=out; schema=d INTERVAL DAY TO SECOND, y INTERVAL YEAR TO MONTH");
    assert_eq!(site.read(&declared).unwrap()[0].columns(), rows.columns());

    let calendar =
        RecordBatch::try_from_iter([("c", Arc::new(IntervalMonthDayNanoArray::new_null(1)) as ArrayRef)]).unwrap();
    assert_fails(site.sink(&spec("parquet", "path=out"), &calendar, OutputMode::Append), Refused, &["`c`", "STRING"]);
}

#[test]
fn columns_are_matched_by_name_and_widened() {
    let point = StructArray::try_from(vec![("X", Arc::new(Int32Array::from(vec![7])) as ArrayRef)]).unwrap();
    let file = foreign(
        vec![
            ("Id", Arc::new(Int32Array::from(vec![300]))),
            ("u", Arc::new(UInt64Array::from(vec![u64::MAX]))),
            ("ns", Arc::new(TimestampNanosecondArray::from(vec![-1]))),
            ("ms", Arc::new(TimestampMillisecondArray::from(vec![1500]).with_timezone("+02:00"))),
            ("day", Arc::new(Date32Array::from(vec![1]))),
            ("bytes", Arc::new(BinaryArray::from(vec![&b"text"[..]]))),
            ("nothing", Arc::new(NullArray::new(1))),
            ("p", Arc::new(point)),
        ],
        10,
    );
    let read = |schema: &str| read_as(&file, &format!("schema={schema}"));
    assert_eq!(read("bytes STRING, absent INT, ID BIGINT, nothing DATE").unwrap(), ["text|null|300|null"]);
    assert_eq!(read("id DECIMAL(12,2), u DECIMAL(21,1)").unwrap(), ["300.00|18446744073709551615.0"]);
    assert_eq!(
        read("ns TIMESTAMP, ms TIMESTAMP, day TIMESTAMP_NTZ").unwrap(),
        ["1969-12-31 23:59:59.999999|1970-01-01 00:00:01.5|1970-01-02 00:00:00"]
    );
    assert_eq!(read("p STRUCT<y: STRING, x: DOUBLE>").unwrap(), ["{null, 7.0}"]);
    assert_eq!(read("absent INT").unwrap(), ["null"]);

    assert_fails(read("id STRING"), Failed, &["a.parquet", "`id` is INT", "as STRING"]);
    assert_fails(read("id TINYINT"), Failed, &["a.parquet", "`id`", "300"]);
    assert_fails(read("u BIGINT"), Failed, &["DECIMAL(20,0)"]);
    assert_fails(read("p STRUCT<x: DATE>; ignoreCorruptFiles=true"), Failed, &["`p.x` is INT"]);
}

#[test]
fn schemas_are_merged_on_request() {
    let site = Site::new();
    let one = || Arc::new(Int64Array::from(vec![1])) as ArrayRef;
    site.write("in/1", 0, foreign(vec![("a", one())], 1));
    site.write("in/2", 0, foreign(vec![("b", one()), ("a", one())], 1));
    let schema = |settings| site.table(&spec("parquet", settings)).map(|table| table.schema());
    assert_eq!(schema("path=in"), parse_schema("a BIGINT"));
    assert_eq!(schema("path=in; mergeSchema=true"), parse_schema("a BIGINT, b BIGINT"));
    site.write("in/3", 0, foreign(vec![("a", Arc::new(StringArray::from(vec!["x"])))], 1));
    assert_fails(schema("path=in; mergeSchema=true"), Refused, &["in/3", "`a` is STRING here"]);
}

#[test]
fn splits_share_out_the_row_groups() {
    let site = Site::new();
    site.write("a", 0, foreign(vec![("n", Arc::new(Int64Array::from_iter_values(0..600_000)))], 50_000));
    let table = site.table(&spec("parquet", "path=a")).unwrap();
    let splits = |columns| table.splits(&site.context(1), None, columns).unwrap();
    let count = |split| read_splits(vec![split]).unwrap().iter().map(RecordBatch::num_rows).sum::<usize>();
    assert_eq!(splits(&[]).into_iter().map(count).collect::<Vec<_>>(), [300_000, 250_000, 50_000]);
    let batches = read_splits(splits(&[0])).unwrap();
    let numbers = batches.iter().flat_map(|rows| rows.column(0).as_primitive::<arrow::datatypes::Int64Type>().values());
    assert!(numbers.copied().eq(0..600_000));
}

#[test]
fn damage_anywhere_is_an_error_that_names_the_file() {
    let words = StringArray::from_iter_values((0..20).map(|row| format!("word {row}")));
    let file = foreign(vec![("n", Arc::new(Int32Array::from_iter_values(0..20))), ("s", Arc::new(words))], 10);
    let site = Site::new();
    let read = |damaged: &[u8]| {
        site.write("a.parquet", 0, damaged);
        site.read(&spec("parquet", "path=a.parquet; schema=n INT, s STRING"))
    };
    for len in [1, 7, 8, 12, file.len() / 2, file.len() - 1] {
        assert_fails(read(&file[..len]), Failed, &["a.parquet", "no footer", "ignoreCorruptFiles"]);
    }
    let flipped = (0..file.len()).map(|at| [&file[..at], &[file[at] ^ 0x81], &file[at + 1..]].concat());
    let errors: Vec<_> = flipped.filter_map(|damaged| read(&damaged).err()).collect();
    assert!(errors.len() > 100);
    for error in errors {
        assert!(error.kind() == Failed && error.to_string().contains("a.parquet"), "{error:?}");
    }
}

#[test]
fn damage_to_dictionaries_and_differences_is_an_error_too() {
    let text: String = (0..150).map(|row| format!("{{\"n\":{row},\"s\":[\"word {}\"]}}\n", row % 3)).collect();
    let (site, schema) = (Site::new(), "n BIGINT, s ARRAY<STRING>");
    site.deliver(&spec("parquet", "path=out; compression=none"), &[json_rows(schema, &text)]);
    let file = fs::read(site.path("out").join(&site.files("out")[1])).unwrap();
    let table = site.table(&spec("parquet", "path=out")).unwrap();
    let mut errors = 0;
    for at in 0..file.len() {
        site.write(&format!("out/{}", site.files("out")[1]), 0, [&file[..at], &[!file[at]], &file[at + 1..]].concat());
        if let Err(error) = table.splits(&site.context(1), None, &[0, 1]).and_then(read_splits) {
            assert!(error.kind() == Failed && error.to_string().contains(".parquet"), "{error:?}");
            errors += 1;
        }
    }
    assert!(errors > 100);
}

#[test]
fn encodings_follow_the_first_rows() {
    let site = Site::new();
    let numbers = |value: fn(i64) -> i64| Arc::new(Int64Array::from_iter_values((0..5000).map(value))) as ArrayRef;
    let words = |count| {
        Arc::new(StringViewArray::from_iter_values((0..5000).map(|row| format!("w{}", row % count)))) as ArrayRef
    };
    let rows = RecordBatch::try_from_iter([
        ("rising", numbers(|row| row * 3)),
        ("scattered", numbers(|row| row.wrapping_mul(0x1234_5678_9abc_def1))),
        ("few", numbers(|row| row % 10)),
        ("unique", words(5000)),
        ("repeated", words(100)),
    ])
    .unwrap();
    site.deliver(&spec("parquet", "path=out"), &[rows.slice(0, 10), rows.slice(10, 4990)]);
    assert!(lines(&site.read(&spec("parquet", "path=out")).unwrap()) == lines(&[rows]));

    let file = fs::read_dir(site.path("out")).unwrap().map(|entry| entry.unwrap().path()).find(|path| path.is_file());
    let footer = ParquetMetaDataReader::new().parse_and_finish(&File::open(file.unwrap()).unwrap()).unwrap();
    let columns = footer.row_group(0).columns();
    let using = |wanted| columns.iter().map(|column| column.encodings().any(|used| used == wanted)).collect::<Vec<_>>();
    assert_eq!(using(Encoding::RLE_DICTIONARY), [false, false, true, false, true]);
    assert_eq!(using(Encoding::DELTA_BINARY_PACKED), [true, false, false, false, false]);
    assert!(columns.iter().all(|column| column.statistics().is_some()));
}
