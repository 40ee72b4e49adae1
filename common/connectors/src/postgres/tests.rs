//! What needs no server. The rest is among the integration tests.

use std::path::Path;

use arrow::array::{ArrayRef, Date32Array, StringViewArray, TimestampMicrosecondArray};
use tidewheel_error::ErrorKind;
use tidewheel_functions::types::parse_schema;
use tokio_postgres::config::SslMode;

use super::tls::Verify;
use super::*;
use crate::service::testing::{self, free_port};

#[test]
fn a_tables_name_is_always_quoted() {
    let sql = |text| TableName::parse(text).map(|name| name.to_string());
    assert_eq!(sql("Sales.Counts").unwrap(), r#""sales"."counts""#);
    assert_eq!(sql(r#""A.b"."c""D""#).unwrap(), r#""A.b"."c""D""#);
    assert_eq!(sql(r#"T"; DROP TABLE x"#).unwrap(), r#""T""; DROP TABLE x""#);
    assert_eq!([sql("a.b.c"), sql(""), sql("a\0"), sql(&"x".repeat(64))], [None, None, None, None]);
}

#[test]
fn rows_are_escaped_for_copy() {
    let columns: [(_, ArrayRef); 3] = [
        ("a", Arc::new(StringViewArray::from(vec![Some("\\.\t\r\n"), None]))),
        ("b", Arc::new(TimestampMicrosecondArray::from(vec![1_500_001, i64::MAX]))),
        ("c", Arc::new(Date32Array::from(vec![-719_163, i32::MIN]))),
    ];
    let mut lines = Vec::new();
    let rows = arrow::array::RecordBatch::try_from_iter(columns).unwrap();
    columns::write_lines(&rows, &Session::default(), &mut lines).unwrap();
    let expected = "\\\\.\\t\\r\\n\t1970-01-01 00:00:01.500001\t0001-12-31 BC\n\\N\tinfinity\t-infinity\n";
    assert_eq!(String::from_utf8(lines).unwrap(), expected);
}

#[test]
fn jdbc_and_libpq_addresses_are_understood() {
    let server = |url: &str| Server::new(&Options::default().with("url", url), Path::new(".")).unwrap();
    let jdbc = server("jdbc:postgresql://db:5433/shop?user=me&ssl=true&password=a%20b");
    assert_eq!((jdbc.config.get_password(), jdbc.verify), (Some(&b"a b"[..]), Verify::AuthorityAndHost));
    assert_eq!(format!("{jdbc:?}"), "PostgreSQL at db:5433");
    let libpq = server("postgres://me@db/shop?sslmode=require&sslrootcert=ca.pem");
    assert_eq!((libpq.config.get_ssl_mode(), libpq.verify), (SslMode::Require, Verify::Authority));
}

#[test]
fn mistakes_are_refused_and_an_outage_is_not_and_neither_shows_the_password() {
    let url = format!("postgresql://me:s3cret@127.0.0.1:{}/db", free_port());
    let make = |option, schema| {
        testing::sink("postgres", &[("url", &url), ("dbtable", "t"), option], parse_schema(schema).unwrap())
    };
    let cases = [
        (("key", "a, c"), "a INT, b INT", "`key` names `c`"),
        (("key", "a"), &*format!("a INT, {} INT", "b".repeat(64)), "give it one with AS"),
        (("url", "mysql://me:s3cret@db"), "a INT", "postgresql://HOST"),
        (("sslmode", "yes"), "a INT", "verify-full"),
    ];
    for (option, schema, expected) in cases {
        let error = make(option, schema).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains("s3cret"), "{error}");
    }
    let (sink, folder) = (make(("key", "A"), "a INT").unwrap(), tempfile::tempdir().unwrap());
    let error = sink.publisher(&testing::context(&folder, "q")).err().unwrap();
    assert!(error.kind() == ErrorKind::Transient && !format!("{error} {sink:?}").contains("s3cret"), "{error}");
}
