//! The report of a published batch.

use std::sync::Arc;

use tidewheel_proto::{
    CommittedBatch, EventTimes, OperatorProgress, Planned, Progress, SinkProgress, SourceMetrics, SourceProgress,
};

use super::Shared;
use crate::trigger::Trace;

/// Makes the reports of one query's batches, which it is given in order.
pub(super) struct Reporter {
    shared: Arc<Shared>,
    run_id: String,
    /// For each source, where its input last ended, as JSON.
    ends: Vec<String>,
    last_time_ms: Option<i64>,
}

impl Reporter {
    pub fn new(shared: Arc<Shared>) -> Self {
        let ends = vec!["null".to_owned(); shared.query.plan.sources.len()];
        Self { shared, run_id: uuid::Uuid::new_v4().to_string(), ends, last_time_ms: None }
    }

    pub fn report(&mut self, batch: &CommittedBatch, trace: Trace) -> Progress {
        let shared = self.shared.clone();
        let plan = &shared.query.plan;
        let (planned, metrics) = (batch.planned.clone().unwrap_or_default(), batch.metrics.clone().unwrap_or_default());
        let gap_s =
            self.last_time_ms.replace(planned.time_ms).map_or(0.0, |last| (planned.time_ms - last) as f64 / 1e3);
        let took_s = trace.durations.trigger_execution_us as f64 / 1e6;
        let rate = |rows: u64, seconds: f64| if seconds > 0.0 { rows as f64 / seconds } else { 0.0 };
        let source = |(position, source): (usize, &tidewheel_plan::physical::SourcePlan)| {
            let metrics: SourceMetrics = metrics.sources.get(position).cloned().unwrap_or_default();
            let (start_offset, end_offset) = self.offsets(position, &planned);
            SourceProgress {
                name: source.name.clone(),
                format: source.format.clone(),
                start_offset,
                end_offset,
                input_rows_per_second: rate(metrics.rows, gap_s),
                processed_rows_per_second: rate(metrics.rows, took_s),
                metrics: Some(metrics),
                backlog: trace.backlogs.get(position).cloned(),
            }
        };
        let sources = plan.sources.iter().enumerate().map(source).collect();
        let state_operators =
            plan.dataflow.operators.iter().zip(&metrics.operators).filter_map(|(operator, metrics)| {
                let state = operator.state.as_ref()?;
                Some(OperatorProgress {
                    name: state.name.clone(),
                    operator_name: state.progress_name.to_owned(),
                    metrics: Some(*metrics),
                    partitions: trace.partitions,
                    bound: state.bound.as_deref().map(|bound| shared.query.job.redact(bound)),
                })
            });
        let sinks = plan.sinks.iter().map(|sink| SinkProgress {
            name: sink.name.clone(),
            format: sink.format.clone(),
            rows: batch.staged.iter().filter(|staged| staged.sink == sink.name).map(|staged| staged.rows).sum(),
        });
        let mut event_times = EventTimes::default();
        metrics.event_times.iter().for_each(|&times| event_times += times);
        let input_rows = metrics.sources.iter().map(|source| source.rows).sum();
        Progress {
            id: shared.id.clone(),
            run_id: self.run_id.clone(),
            name: plan.name.clone(),
            batch: planned.batch,
            timestamp_ms: planned.time_ms,
            durations: Some(trace.durations),
            input_rows,
            input_rows_per_second: rate(input_rows, gap_s),
            processed_rows_per_second: rate(input_rows, took_s),
            event_times: Some(event_times).filter(|times| times.count > 0),
            watermark_ms: Some(planned.eviction_watermark_ms).filter(|_| !plan.watermarks.is_empty()),
            state_operators: state_operators.collect(),
            sources,
            sinks: sinks.collect(),
            output_rows: metrics.output_rows,
        }
    }

    fn offsets(&mut self, position: usize, planned: &Planned) -> (String, String) {
        let query = &self.shared.query;
        let plan = &query.plan.sources[position];
        let range = planned.sources.iter().find(|range| range.source == plan.name);
        // A range that cannot be described has been read all the same, so that is no reason to fail.
        match range.map(|range| self.shared.guard("source", &plan.name, || plan.source.describe(&range.range))) {
            Some(Ok((start, end))) => {
                self.ends[position] = query.job.redact(&end.to_string());
                (query.job.redact(&start.to_string()), self.ends[position].clone())
            }
            _ => (self.ends[position].clone(), self.ends[position].clone()),
        }
    }
}
