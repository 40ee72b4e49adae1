//! The list in `docs/functions.md` comes from the registries. `UPDATE_DOCS=1` makes this test rewrite it.

use std::collections::BTreeSet;

use crate::Extensions;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/functions.md");
const MARKER: &str = "<!-- The rest is generated: UPDATE_DOCS=1 cargo test --workspace --lib function_list -->\n";

fn table<'a>(title: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    let names: Vec<_> = names.into_iter().collect::<BTreeSet<_>>().into_iter().collect();
    let row = |names: &[&str]| format!("| {} | `{}` |\n", &names[0][..1], names.join("`, `"));
    let rows: String = names.chunk_by(|a, b| a[..1] == b[..1]).map(row).collect();
    format!("\n## {title}\n\n{} names.\n\n| | Functions |\n| --- | --- |\n{rows}", names.len())
}

#[test]
fn the_list_of_functions_is_current() {
    let extensions = Extensions::default();
    let page = std::fs::read_to_string(PAGE).unwrap();
    let (written, _) = page.split_once(MARKER).unwrap();
    let scalar = table("Scalar functions", extensions.functions.names());
    let current = format!("{written}{MARKER}{scalar}{}", table("Aggregate functions", extensions.aggregates.names()));
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(PAGE, &current).unwrap();
    }
    assert!(std::fs::read_to_string(PAGE).unwrap() == current, "docs/functions.md is out of date; {MARKER}");
}
