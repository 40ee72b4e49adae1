//! Deep and explosive SQL works or is refused, whatever the caller's stack.

use super::*;

fn nested(open: &str, inside: &str, close: &str, depth: usize) -> String {
    format!("{}{inside}{}", open.repeat(depth), close.repeat(depth))
}

/// Views `v1` to `v{count}`, each made of the one before.
fn chain(first: &str, next: &str, count: usize) -> String {
    let later = (2..=count).map(|n| view(&format!("v{n}"), &next.replace('@', &format!("v{}", n - 1)), ""));
    view("v1", first, "") + &later.collect::<String>()
}

#[test]
fn nesting_works_up_to_the_limit_and_is_refused_past_it() {
    let shapes: [fn(usize) -> String; 9] = [
        |depth| format!("SELECT {} FROM l", nested("(", "v", ")", depth)),
        |depth| format!("SELECT {} FROM l", nested("abs(", "v", ")", depth)),
        |depth| format!("SELECT {} FROM l", nested("CAST(", "v", " AS INT)", depth)),
        |depth| format!("SELECT {} FROM l", nested("CASE WHEN true THEN ", "v", " END", depth)),
        |depth| format!("SELECT {} FROM l", nested("NOT ", "isnull(v)", "", depth - 1)),
        |depth| format!("SELECT {} FROM l", nested("", "v", "+v", depth)),
        |depth| format!("SELECT {} FROM l", nested("", "v", "::int", depth)),
        |depth| nested("SELECT v FROM (", "SELECT v FROM l", ")", depth),
        |depth| format!("SELECT CAST(NULL AS {}) FROM l", nested("ARRAY<", "INT", ">", depth - 1)),
    ];
    for shape in shapes {
        compile(&shape(200), "");
        for depth in [203, 20_000] {
            assert!(refusal(&shape(depth), "").contains("200"), "{:.80}", shape(depth));
        }
    }
    let views = |count| chain("SELECT v FROM l", "SELECT v + 1 AS v FROM @", count);
    compile("SELECT v FROM v200", &views(200));
    assert!(refusal("SELECT v FROM v201", &views(201)).contains("200"));
}

#[test]
fn long_chains_that_need_no_depth_work() {
    let alternatives: Vec<_> = (0..2000).map(|n| format!("v = {n}")).collect();
    compile(&format!("SELECT v FROM l WHERE {}", alternatives.join(" OR ")), "");
    assert_eq!(compile(&["SELECT v FROM l"; 300].join(" UNION ALL "), "").dataflow.stages.len(), 300);
    assert!(refusal(&["SELECT v FROM l"; 3000].join(" UNION ALL "), "").contains("too large"));
}

#[test]
fn what_doubles_at_each_level_does_not_take_for_ever() {
    let sums = chain("SELECT v FROM l", "SELECT v + v AS v FROM @", 100);
    compile("SELECT v, count(*) FROM v100 WHERE v > 0 GROUP BY v", &(mode("update") + &sums));
    let aliases: Vec<_> = (1..100).map(|n| format!("a{0} + a{0} AS a{n}", n - 1)).collect();
    compile(&format!("SELECT v AS a0, {} FROM l", aliases.join(", ")), "");

    let unions = chain("SELECT v FROM l", "SELECT v FROM @ UNION ALL SELECT v FROM @", 60);
    assert!(refusal("SELECT v FROM v60", &unions).contains("too large"));
    let structs = chain("SELECT v FROM l", "SELECT struct(v AS a, v AS b) AS v FROM @", 60);
    assert!(refusal("SELECT v FROM v60", &structs).contains("parts"));
    let betweens = nested("(", "v > 0", " BETWEEN false AND true)", 60);
    assert!(refusal(&format!("SELECT {betweens} FROM l"), "").contains("too large"));
    let lists = nested("SELECT k FROM names WHERE k NOT IN (", "SELECT k FROM names", ")", 40);
    assert!(refusal(&format!("SELECT id FROM l WHERE k IN ({lists})"), "").contains("too large"));
}
