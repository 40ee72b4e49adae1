//! Prometheus's text format.

use tidewheel_proto::executor_status::State;
use tidewheel_proto::{ClusterStatus, OperatorMetrics, QueryStatus, RunState};

use super::state_name;

/// A metric's name after `tidewheel_`, its help, and how to read it. A name that ends in `_total` is a counter's.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

const QUERY_METRICS: &[Metric<QueryStatus>] = &[
    ("batches_total", "Batches committed.", |query| Some(query.batches as f64)),
    ("input_rows_total", "Rows read, late ones included.", |query| Some(query.totals?.input_rows as f64)),
    ("output_rows_total", "Rows given to the sinks.", |query| Some(query.totals?.output_rows as f64)),
    ("late_rows_total", "Input rows that the watermark dropped.", |query| Some(query.totals?.late_rows as f64)),
    ("malformed_records_total", "Records that could not be decoded.", |query| {
        Some(query.totals?.malformed_records as f64)
    }),
    ("future_rows_total", "Rows with a time beyond max_future.", |query| Some(query.totals?.future_rows as f64)),
    ("batch_duration_seconds", "The time that the last batch took.", |query| {
        Some(query.progress.last()?.durations?.trigger_execution_us as f64 / 1e6)
    }),
    ("batch_timestamp_seconds", "When the last batch was planned.", |query| {
        Some(seconds(query.progress.last()?.timestamp_ms))
    }),
    ("watermark_timestamp_seconds", "The last batch's eviction watermark.", |query| query.watermark_ms.map(seconds)),
    ("event_timestamp_seconds", "The latest event time seen.", |query| {
        query.watermarks.iter().filter_map(|each| each.current.as_ref()?.max_event_time_ms).max().map(seconds)
    }),
    ("open_windows", "Groups that wait for the watermark to close their windows.", |query| {
        Some(query.open_windows as f64)
    }),
];

const OPERATOR_METRICS: &[Metric<OperatorMetrics>] = &[
    ("state_rows", "Rows in an operator's state.", |operator| Some(operator.rows_total as f64)),
    ("state_bytes", "Memory that an operator's state uses.", |operator| Some(operator.memory_bytes as f64)),
];

/// Every metric of the cluster.
pub(super) fn render(cluster: &ClusterStatus) -> String {
    let flag = |holds: bool| f64::from(u8::from(holds));
    let mut text = Exposition::default();
    text.family("has_leader", "Whether the drivers have a leader.", [(String::new(), flag(cluster.leader.is_some()))]);
    let drivers =
        cluster.drivers.iter().map(|driver| (label("driver", &driver.id.to_string()), flag(driver.reachable)));
    text.family("driver_up", "Whether a driver answers.", drivers);
    let executors = cluster.executors.iter();
    let executors = executors.map(|each| (label("executor", &each.address), flag(each.state() != State::Lost)));
    text.family("executor_up", "Whether an executor sends heartbeats.", executors);

    // Prometheus keeps the label `job` for itself.
    let queries: Vec<_> = (cluster.jobs.iter())
        .flat_map(|job| job.queries.iter().map(move |query| (job, query)))
        .map(|(job, query)| (format!("{},{}", label("job_name", &job.name), label("query", &query.name)), query))
        .collect();
    let states = queries.iter().flat_map(|(labels, query)| {
        let all = (0..).map_while(|number: i32| RunState::try_from(number).ok());
        all.map(move |state| (format!("{labels},{}", label("state", &state_name(state))), flag(query.state() == state)))
    });
    text.family("query_state", "1 for the state that a query is in, and 0 for the others.", states);
    for (name, help, read) in QUERY_METRICS {
        text.family(name, help, queries.iter().filter_map(|(labels, query)| Some((labels.clone(), read(query)?))));
    }
    let backlogs = queries.iter().flat_map(|(labels, query)| {
        query.sources.iter().filter_map(move |source| {
            let backlog = source.backlog.as_ref()?;
            let labels = format!("{labels},{},{}", label("source", &source.name), label("unit", &backlog.unit));
            Some((labels, backlog.amount as f64))
        })
    });
    text.family("source_backlog", "Input that waits for a batch, in the source's unit.", backlogs);
    for (name, help, read) in OPERATOR_METRICS {
        let samples = queries.iter().flat_map(|(labels, query)| {
            let operators = query.progress.last().into_iter().flat_map(|last| &last.state_operators);
            operators.filter_map(move |each| {
                Some((format!("{labels},{}", label("operator", &each.name)), read(&each.metrics?)?))
            })
        });
        text.family(name, help, samples);
    }
    text.0
}

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP tidewheel_{name} {help}\n# TYPE tidewheel_{name} {kind}\n");
        for (labels, value) in samples {
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            self.0 += &format!("tidewheel_{name}{labels} {value}\n");
        }
    }
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

fn seconds(ms: i64) -> f64 {
    ms as f64 / 1000.0
}
