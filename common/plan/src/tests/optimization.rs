//! Where filters end up, and which columns are read, computed and stored.

use super::*;

fn stages(sql: &str, rest: &str) -> String {
    compile(sql, rest).to_string()
}

/// What filters a source's rows before its watermark sees them.
fn before_watermark(sql: &str, source: &str) -> String {
    let text = stages(sql, "");
    let after = text.split_once(&format!("read source {source} ")).unwrap().1;
    let steps = after.split_once("watermark of").unwrap().0.lines();
    steps.filter_map(|line| line.trim().strip_prefix("filter ")).collect::<Vec<_>>().join("; ")
}

#[test]
fn conjuncts_that_do_not_mention_event_time_pass_the_watermark() {
    let range = IN_RANGE;
    for (sql, left, right) in [
        ("SELECT id FROM l WHERE v > 1 AND hour(ts) > 1", "(v > 1)", None),
        ("SELECT id FROM (SELECT id, v + 1 AS w FROM l) WHERE w > 1", "((v + 1) > 1)", None),
        ("SELECT id FROM l WHERE hour(ts) > v", "isnotnull(v)", None),
        ("SELECT id FROM l WHERE v > 1 OR hour(ts) > 1", "", None),
        ("SELECT id FROM l WHERE rand() > 0.5", "", None),
        ("SELECT id FROM (SELECT * FROM l LIMIT 3) WHERE v > 1", "", None),
        ("SELECT explode(tags) FROM l", "(size(tags) > 0)", None),
        ("SELECT explode_outer(tags) FROM l", "", None),
        ("SELECT k FROM l GROUP BY ts, k HAVING k = 'a' AND count(*) > 1", "(k = 'a')", None),
        ("SELECT id FROM l JOIN names USING (k)", "isnotnull(k)", None),
        ("SELECT id FROM l LEFT JOIN names USING (k)", "", None),
        ("SELECT id FROM l LEFT JOIN names USING (k) WHERE label = 'x'", "isnotnull(k)", None),
        (&format!("SELECT l.id FROM l LEFT JOIN r ON {range} AND l.v > 1"), "", Some("isnotnull(k)")),
        (&format!("SELECT l.id FROM l FULL JOIN r ON {range} AND r.v > 1"), "", Some("")),
        (
            &format!("SELECT l.id FROM l LEFT JOIN r ON {range} WHERE l.k = 'a'"),
            "(k = 'a')",
            Some("(isnotnull(k) AND (k = 'a'))"),
        ),
    ] {
        assert_eq!(before_watermark(sql, "l"), left, "{sql}");
        assert_eq!(right.map(|_| before_watermark(sql, "r")).as_deref(), right, "{sql}");
    }
}

#[test]
fn a_subquery_passes_the_watermark_as_a_filter_does_and_a_join_does_not() {
    let union = "(SELECT ts, upper(k) AS k FROM l UNION ALL SELECT ts, k FROM r)";
    for (sql, order) in [
        ("SELECT id FROM l WHERE k IN (SELECT k FROM names)", &["semi join", "watermark of l"][..]),
        ("SELECT id FROM l WHERE k NOT IN (SELECT k FROM names)", &["existence join", "not(exists)", "watermark of l"]),
        (
            &format!("SELECT ts FROM {union} WHERE k IN (SELECT k FROM names)"),
            &["semi", "mark of l", "semi", "mark of r"],
        ),
        ("SELECT id FROM l WHERE string(ts) IN (SELECT k FROM names)", &["watermark of l", "semi join"]),
        ("SELECT id FROM l SEMI JOIN names USING (k)", &["watermark of l", "semi join"]),
    ] {
        assert_in_order(&stages(sql, ""), order);
    }
}

#[test]
fn only_what_is_used_is_read_and_stored() {
    let join =
        stages(&format!("SELECT l.id FROM (SELECT *, upper(k) AS big FROM l) l JOIN r ON {IN_RANGE} AND r.v > 0"), "");
    assert_in_order(&join, &["read source l [id, ts, k]", "read source r [ts, k, v]", "join of [id, ts] and [ts]"]);
    assert!(!join.contains("upper"), "{join}");
    assert_in_order(&stages("SELECT count(*) FROM lines", &mode("update")), &["read source lines []"]);
    let generated = stages("SELECT tag FROM (SELECT *, explode(tags) AS tag FROM l) JOIN names USING (k)", "");
    assert_in_order(&generated, &["read source l [ts, k, tags]", "read table names [k]"]);
}

#[test]
fn static_data_is_kept_in_memory_unless_it_depends_on_the_batchs_time() {
    let is_kept = |table: &str, rest: &str| {
        stages(&format!("SELECT id FROM l JOIN {table} USING (k) {rest}"), "").contains("keep in memory")
    };
    assert!(is_kept("names", "WHERE label > string(now())"));
    assert!(!is_kept("(SELECT * FROM names WHERE label > string(now()))", ""));
}

#[test]
fn a_value_is_computed_once_and_only_for_rows_that_need_it() {
    let words = stages("SELECT CAST(left(value, 9) AS TIMESTAMP) AS ts, explode(split(value, ' ')) FROM lines", "");
    assert_in_order(&words, &["split(", "filter (size(", "cast(", "explode"]);

    let parsed = view("v", "SELECT from_json(value, 'a INT, b INT') AS j FROM lines", "");
    assert_eq!(stages("SELECT j.b FROM v WHERE j.a > 0", &parsed).matches("from_json").count(), 1);
    let twice = "SELECT from_json(value, 'a INT, b INT').a AS a, from_json(value, 'a INT, b INT').b AS b FROM lines";
    assert_eq!(stages(twice, "").matches("from_json").count(), 1);
    let guarded = "SELECT if(value = '', 0, int(value)) AS a, if(value = 'x', 0, int(value)) AS b FROM lines";
    assert_eq!(stages(guarded, "").matches("cast(").count(), 2);
}
