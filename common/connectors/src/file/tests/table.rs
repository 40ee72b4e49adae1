use std::fs;

use tidewheel_error::ErrorKind::{Failed, Refused};

use crate::testing::{Site, assert_fails, lines, read_splits, spec};

#[test]
fn a_table_that_names_nothing_is_refused() {
    let site = Site::new();
    fs::create_dir(site.path("empty")).unwrap();
    assert_fails(site.table(&spec("text", "path=missing.txt")), Refused, &["missing.txt does not exist"]);
    assert_fails(site.table(&spec("text", "path=empty/*.txt")), Refused, &["no file"]);
    assert_fails(site.table(&spec("json", "path=empty")), Refused, &["no data to infer"]);
    assert!(site.read(&spec("json", "path=empty; schema=a INT")).unwrap().is_empty());
}

#[test]
fn each_version_stays_as_it_was_until_it_is_dropped() {
    for (path, file, expected) in [("list.json", "list.json", "1"), ("list", "list/k=x/a.json", "1|x")] {
        let site = Site::new();
        site.write(file, 1, r#"{"a":1}"#);
        let (table, context) = (site.table(&spec("json", &format!("path={path}"))).unwrap(), site.context(1));
        let columns: Vec<usize> = (0..table.schema().fields().len()).collect();
        let read =
            |version| table.splits(&context, Some(version), &columns).and_then(read_splits).map(|rows| lines(&rows));

        let first = table.refresh(&context, None).unwrap().unwrap();
        assert_eq!(table.refresh(&context, Some(&first)).unwrap(), None);
        site.write(file, 2, r#"{"a":2}"#);
        let second = table.refresh(&context, Some(&first)).unwrap().unwrap();
        assert_eq!(read(&first).unwrap(), [expected]);

        table.retain(&site.context(0), &[]).unwrap();
        table.retain(&context, &[&second]).unwrap();
        assert_eq!(read(&second).unwrap(), [expected.replace('1', "2")]);
        assert_fails(read(&first), Failed, &["no such file"]);
    }
}

#[test]
fn a_version_that_cannot_be_read_is_never_taken() {
    let site = Site::new();
    site.write("list.json", 1, r#"{"a":1}"#);
    let (table, context) = (site.table(&spec("json", "path=list.json; mode=failfast")).unwrap(), site.context(1));
    let first = table.refresh(&context, None).unwrap().unwrap();
    site.write("list.json", 2, r#"{"a":"#);
    assert_eq!(table.refresh(&context, Some(&first)).unwrap(), None);
    assert_fails(table.refresh(&context, None), Failed, &["list.json"]);
    fs::remove_file(site.path("list.json")).unwrap();
    assert_eq!(table.refresh(&context, Some(&first)).unwrap(), None);
    assert_eq!(site.files("checkpoint").len(), 2);
}
