//! Which changes to a job its checkpoint accepts.

use std::collections::BTreeMap;

use super::*;
use crate::StateSignature;

const COUNTS: &str = "SELECT k, id, min(v), count(*) FROM l GROUP BY window(ts, '1 hour'), k, id";

/// Why the second query cannot follow the first, if it cannot.
fn difference(old: (&str, &str), new: (&str, &str)) -> Option<String> {
    let stored = StateSignature::from_json(&compile(old.0, old.1).signature.to_json()).unwrap();
    stored.check(&compile(new.0, new.1).signature).err().map(|error| error.to_string())
}

#[test]
fn a_change_that_keeps_the_meaning_is_accepted() {
    let renamed = view("v", "SELECT v AS amount, id, K AS key, ts AS t FROM l WHERE v > 0", "");
    let counted = view("v", &COUNTS.replace("count(*)", "count(*) AS n"), "");
    for (sql, rest) in [
        ("SELECT count(1), min(amount) + 1 FROM v GROUP BY id, key, window(t, '60 minutes')", renamed.as_str()),
        ("SELECT n FROM v", &counted),
        (&COUNTS.replace("FROM l", "FROM l SEMI JOIN names USING (k)"), ""),
        (&COUNTS.replace("FROM l", "FROM (SELECT id, ts, k, v FROM r UNION ALL SELECT id, ts, k, v FROM l)"), ""),
        (COUNTS, &mode("update")),
    ] {
        assert_eq!(difference((COUNTS, ""), (sql, rest)), None, "{sql}");
    }
}

#[test]
fn a_change_of_meaning_is_refused_and_described() {
    for (old, new, text) in [
        ("min(v)", "max(v)", "aggregates were [count(*) BIGINT, min(v) INT]; now [count(*) BIGINT, max(v) INT]"),
        ("min(v)", "min(v) FILTER (WHERE v > 0)", "min(v) FILTER (v > 0)"),
        ("min(v), ", "", "aggregates were"),
        ("'1 hour'", "'1 hour', '5 minutes'", "now [window(ts, '1 hour', '5 minutes')]"),
        ("k, id", "k, v", "keys were [id BIGINT, k STRING]; now [k STRING, v INT]"),
        ("FROM l", "FROM (SELECT id, ts, upper(k) AS k, v FROM l)", "upper(k)"),
        ("window(", "session_window(", "operators were [aggregate]; now [session aggregate]"),
    ] {
        let found = difference((COUNTS, ""), (&COUNTS.replace(old, new), "")).unwrap();
        assert!(found.contains(text), "{found}");
    }
    assert!(difference((COUNTS, ""), (COUNTS, &mode("complete"))).unwrap().contains("to complete"));
    let percentile = |fraction| COUNTS.replace("min(v)", &format!("percentile_approx(v, {fraction})"));
    assert!(difference((&percentile(0.5), ""), (&percentile(0.9), "")).is_some());
}

#[test]
fn a_join_may_store_fewer_columns_but_not_more_and_its_sides_may_not_trade_places() {
    let join = |columns: &str, tables: &str| format!("SELECT {columns} FROM {tables} ON l.k = r.k");
    let change = |columns, tables| difference((&join("l.id, r.id, l.v", "l JOIN r"), ""), (&join(columns, tables), ""));
    assert_eq!(change("r.id + 1, l.id", "l JOIN r"), None);
    assert!(change("r.v", "l JOIN r").unwrap().contains("right rows were stored without [v INT]"));
    assert!(change("l.id, r.id", "r JOIN l").unwrap().contains("left input was [l]; now [r]"));

    let sum = |side| format!("SELECT sum({side}.v) FROM l JOIN r ON l.k = r.k AND l.v <> r.v");
    assert!(difference((&sum("l"), &mode("update")), (&sum("r"), &mode("update"))).is_some());
}

#[test]
fn the_stored_form_is_fixed() {
    let sql = "SELECT sum(v * 2) FROM l GROUP BY window(ts, '90 seconds', '1 minute'), upper(k), CAST(id AS STRING)";
    let stored = r#"{"version":1,"operators":[{"kind":"aggregate","window":"window(ts, '90 seconds', '1 minute')",
        "aggregates":["sum((v * 2)) BIGINT"],
        "inputs":[{"sources":["l"],"keys":["cast(id AS STRING) STRING","upper(k) STRING"],"expiry":"ts"}]}]}"#;
    assert_eq!(StateSignature::from_json(stored).unwrap(), compile(sql, "").signature);
}

#[test]
fn a_pinned_schema_holds_until_the_job_declares_something_else() {
    let folder = tempfile::tempdir().unwrap();
    let write = |text: &str| std::fs::write(folder.path().join("rows.json"), text).unwrap();
    let job = |options: &str| {
        let text = format!(
            "conf = {{ 'spark.sql.streaming.schemaInference' = true }}\n\
             sources.e = {{ format = 'json', path = '.', options = {{ {options} }} }}\n\
             queries = [{{ name = 'q', sql = 'SELECT * FROM e', sink.format = 'noop' }}]"
        );
        Job::parse(&text, folder.path().join("job.toml"), &|_| None).unwrap()
    };
    let columns = |mut job: Job, pinned: &BTreeMap<String, String>| {
        let schemas = crate::infer_schemas(&job, &EXTENSIONS, pinned).unwrap();
        crate::pin_schemas(&mut job, &schemas);
        let schema = crate::compile(&job, "q", &EXTENSIONS).unwrap().schema;
        schema.fields().iter().map(|field| field.name().clone()).collect::<Vec<_>>()
    };
    write(r#"{"a `b`":{"c d":[1]}}"#);
    let pinned = crate::infer_schemas(&job(""), &EXTENSIONS, &BTreeMap::new()).unwrap();
    write(r#"{"z":1}"#);
    assert_eq!(columns(job("maxFilesPerTrigger = 1"), &pinned), ["a `b`"]);
    assert_eq!(columns(job("multiLine = true"), &pinned), ["z"]);
}
