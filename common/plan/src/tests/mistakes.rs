//! Mistakes in SQL, and where they are shown.

use super::*;

#[test]
fn the_caret_is_under_the_mistake() {
    for (sql, under, text) in [
        ("SELECT 'é', kk FROM l", "kk", "did you mean `k`?"),
        ("SELECT l.idd FROM l", "idd", "did you mean `id`?"),
        ("SELECT id FROM linez", "linez", "did you mean `lines`?"),
        ("SELECT uper(k) FROM l", "uper", "did you mean `upper`?"),
        ("SELECT k FROM l JOIN r ON l.id = r.id", "k FROM", "write `l.k` or `r.k`"),
        ("SELECT id, FROM l", "FROM", "expected an expression"),
        ("SELECT * FROM (SELECT id FROM l WHERE v > > 1)", "> 1", "expected an expression"),
        ("SELECT * FROM (SELECT id FROM l GROUP id) t", "GROUP", "not valid SQL"),
        ("SELECT 'open FROM l", "'open", "unterminated"),
        ("SELECT CAST(id AS NUMBR) FROM l", "NUMBR", "NUMBR"),
        ("SELECT tags + 1 FROM l", "+", "ARRAY<STRING>"),
        ("SELECT k, v FROM l GROUP BY k", "v FROM", "neither in GROUP BY"),
        ("SELECT 1 FROM l WHERE sum(v) > 1", "sum", "HAVING"),
        ("SELECT 1 FROM l GROUP BY window(ts, '1 month')", "'1 month'", "month"),
        ("SELECT 1 FROM l GROUP BY window(id, '1 hour')", "id,", "timestamp_seconds"),
        ("SELECT 1 FROM l GROUP BY 2", "2", "columns 1 to 1"),
        ("SELECT upper(explode(tags)) FROM l", "explode", "stand alone"),
        ("SELECT id FROM l JOIN names USING (id)", "id)", "right side"),
        ("SELECT struct(d) FROM (SELECT to_date(ts) - DATE '2024-01-01' AS d FROM l)", "struct", "INTERVAL DAY cannot"),
        ("SELECT collect_list(INTERVAL 1 YEAR) FROM l", "collect_list", "Use INTERVAL YEAR TO MONTH"),
        ("SELECT transform(tags, t -> INTERVAL 1 HOUR) FROM l", "transform", "INTERVAL HOUR cannot"),
        ("SELECT from_json(k, 'd INTERVAL DAY') FROM l", "from_json", "INTERVAL DAY cannot"),
        ("SELECT id FROM l; SELECT 2", "SELECT 2", "the end of the query"),
    ] {
        let message = refusal(sql, "");
        let [first, quoted, caret] = message.lines().collect::<Vec<_>>()[..] else { panic!("{message}") };
        assert!(first.starts_with("job.toml:4:") && first.contains(text), "{message}");
        assert!(quoted.chars().skip(caret.len() - 1).collect::<String>().starts_with(under), "{message}");
    }
}

#[test]
fn a_mistake_beside_the_sql_is_shown_at_its_key() {
    let watermark = |column: &str| format!("watermark = {{ column = '{column}', delay = '1 second' }}");
    for (sql, keys, text) in [
        ("SELECT value FROM lines", watermark("valeu"), "did you mean `value`?"),
        ("SELECT value FROM lines", watermark("value"), "must be a TIMESTAMP"),
        ("SELECT ts FROM l", watermark("ts"), "already have a watermark"),
        ("SELECT id FROM l", "drop_duplicates_within_watermark = ['id']".to_owned(), "needs a column with a watermark"),
        ("SELECT id FROM l", "batch_window = { length = '3 seconds' }".to_owned(), "trigger is an interval"),
    ] {
        let message = refusal("SELECT * FROM v", &view("v", sql, &keys));
        assert!(message.starts_with("job.toml:13:") && message.contains(text), "{message}");
    }
    let uneven = view("v", "SELECT id FROM l", "batch_window = { length = '3 seconds' }");
    assert!(refusal("SELECT * FROM v", &format!("trigger = '2 seconds'{uneven}")).contains("multiples"));
    assert!(
        refusal("SELECT * FROM a", &(view("a", "SELECT * FROM b", "") + &view("b", "SELECT 1", ""))).contains("above")
    );
    assert!(refusal("SELECT id FROM l", "[conf]\n'spark.sql.session.timeZone' = 'Mars'").starts_with("job.toml:8:"));
}

#[test]
fn checking_a_job_looks_at_the_views_that_no_query_reads() {
    let job = job("SELECT id FROM l", &view("unused", "SELECT nothing FROM l", "")).unwrap();
    assert!(crate::check(&job, &EXTENSIONS).unwrap_err().to_string().contains("no column `nothing`"));
}

#[test]
fn a_secret_in_sql_shows_nowhere() {
    let sql = "SELECT k = '${KEY}', count(*) FROM l WHERE k <> '${KEY}' GROUP BY 1";
    let explained = crate::explain(&job(sql, &mode("update")).unwrap(), &EXTENSIONS).unwrap();
    let signature = compile(sql, &mode("update")).signature.to_json();
    for text in [explained, signature, refusal("SELECT ${KEY} FROM l", ""), refusal("SELECT DATE '${KEY}' FROM l", "")]
    {
        assert!(!text.contains("hunter2"), "{text}");
    }
}
