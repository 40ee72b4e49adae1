//! What `list`, `status` and `stop` print for a person.

use indicatif::HumanBytes;
use tidewheel_driver::web::{counted, diagnose, driver_role, instant, state_name};
use tidewheel_proto::{ClusterStatus, JobStatus, QueryStatus};

use super::table::{or_dash, printable, table};

/// The drivers and the executors.
pub(super) fn members(cluster: &ClusterStatus) -> String {
    let drivers = cluster.drivers.iter().map(|driver| {
        vec![
            driver.id.to_string(),
            driver.address.clone(),
            driver_role(driver, cluster).to_owned(),
            driver.lag.to_string(),
        ]
    });
    let executors = cluster.executors.iter().map(|executor| {
        let state = executor.state().as_str_name().to_ascii_lowercase();
        let memory = or_dash(executor.memory_limit.map(HumanBytes));
        vec![executor.address.clone(), state, executor.cores.to_string(), memory, executor.problem.clone()]
    });
    let executors = table(&["EXECUTOR", "STATE", "CORES", "MEMORY", "PROBLEM"], executors);
    format!("{}\n{executors}", table(&["DRIVER", "ADDRESS", "ROLE", "ENTRIES BEHIND"], drivers))
}

/// A line for each query of each job.
pub(super) fn jobs(cluster: &ClusterStatus) -> String {
    let line = |job: &JobStatus, query: &QueryStatus| {
        let totals = query.totals.unwrap_or_default();
        let mut cells = vec![job.name.clone(), query.name.clone(), state_name(query.state())];
        cells.extend([query.batches, totals.input_rows, totals.output_rows].map(|count| count.to_string()));
        cells.push(instant(job.submitted_ms));
        cells
    };
    let lines = cluster.jobs.iter().flat_map(|job| job.queries.iter().map(move |query| line(job, query)));
    table(&["JOB", "QUERY", "STATE", "BATCHES", "ROWS IN", "ROWS OUT", "SUBMITTED"], lines)
}

/// All that there is to say of one job.
pub(super) fn job(job: &JobStatus, now_ms: i64) -> String {
    let (name, state) = (printable(&job.name), state_name(job.state()));
    let mut text = format!("Job {name}: {state}, submitted {}. Times are in UTC.\n", instant(job.submitted_ms));
    for query in &job.queries {
        text += &format!("\nQuery {}: {}\n", printable(&query.name), state_name(query.state()));
        for (label, fact) in facts(query, now_ms) {
            for (position, line) in fact.lines().enumerate() {
                text += &format!("  {:<12}{}\n", if position == 0 { label } else { "" }, printable(line));
            }
        }
    }
    text
}

/// Labels and their text. A label whose text is empty is not shown.
fn facts(query: &QueryStatus, now_ms: i64) -> Vec<(&'static str, String)> {
    let totals = query.totals.unwrap_or_default();
    let (read, written) = (counted(totals.input_rows, "row"), counted(totals.output_rows, "row"));
    let mut facts = vec![("Doing", query.message.clone()), ("Last error", query.last_error.clone())];
    facts.extend(diagnose(query, now_ms).into_iter().map(|finding| ("Diagnosis", finding)));
    facts.extend(query.warnings.iter().map(|warning| ("Warning", warning.clone())));
    facts.push(("Batches", format!("{} committed, with {read} in and {written} out", query.batches)));
    facts.extend(query.watermark_ms.map(|ms| ("Watermark", instant(ms))));
    for source in &query.sources {
        let backlog = source.backlog.as_ref().filter(|backlog| backlog.amount > 0);
        let waiting =
            backlog.map_or_else(|| "nothing".to_owned(), |backlog| format!("{} {}", backlog.amount, backlog.unit));
        facts.push(("Source", format!("{} ({}), {waiting} waiting", source.name, source.format)));
    }
    if let Some(last) = query.progress.last() {
        let took_ms = last.durations.unwrap_or_default().trigger_execution_us as f64 / 1000.0;
        let (rows, at) = (counted(last.input_rows, "row"), instant(last.timestamp_ms));
        facts.push(("Last batch", format!("{} at {at}: {rows} in {took_ms:.1} ms", last.batch)));
        for operator in &last.state_operators {
            let metrics = operator.metrics.unwrap_or_default();
            let (rows, bytes) = (counted(metrics.rows_total, "row"), HumanBytes(metrics.memory_bytes));
            facts.push(("State", format!("{}: {rows} in {bytes}", operator.name)));
        }
    }
    facts
}
