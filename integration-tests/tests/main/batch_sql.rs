//! Batch SQL under `per_batch`, against the answers that Spark gave. `differential/record_batch.py` records them.

use std::fs;
use std::sync::Mutex;

use tidewheel_integration_tests::{Scratch, conformance, in_parallel, repository};

#[test]
fn each_query_gives_sparks_rows_under_sparks_names() {
    let folder = repository().join("integration-tests/differential/batch");
    let read = |name: &str| fs::read_to_string(folder.join(name)).unwrap();
    let queries = read("queries.txt");
    let blocks: Vec<&str> = queries.split("\n\n").collect();
    assert!(blocks.len() > 100);

    let failures = Mutex::new(Vec::new());
    in_parallel(&blocks, |block| {
        let (sql, answer) = block.split_once('\n').unwrap_or((block, ""));
        let scratch = Scratch::new(&format!(
            "{}\n[[queries]]\nname = 'q'\nsql = '''\n{sql}\n'''\nper_batch = true\ntrigger = 'once'\n\
             sink = {{ format = 'console', options = {{ style = 'json' }} }}\n",
            read("inputs.toml")
        ));
        ["e/1.json", "f/1.json", "names.json"].into_iter().for_each(|name| scratch.write(name, read(name)));
        let has_rows = !answer.starts_with("refused") && !answer.starts_with("failed");
        let expected = if has_rows { format!("batch 0\n{answer}") } else { answer.to_owned() };
        if let Err(difference) = conformance::compare(&expected, &scratch.run(&[]), sql.ends_with("-- ordered")) {
            failures.lock().unwrap().push(format!("{sql}\n    {difference}"));
        }
    });
    let failures = failures.into_inner().unwrap();
    assert!(failures.is_empty(), "{} of {} queries differ:\n{}", failures.len(), blocks.len(), failures.join("\n"));
}
