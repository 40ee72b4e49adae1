//! The driver's half of a query's sinks, and the deleting of garbage.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tidewheel_checkpoint::layout::sink_folder;
use tidewheel_checkpoint::state;
use tidewheel_connectors::{CommittedOutput, Publisher};
use tidewheel_error::Result;
use tidewheel_proto::{Attempt, BatchId, CommittedBatch, ConsoleOutput, QueryCheckpoint};

use super::Shared;
use super::progress::Reporter;
use crate::trigger::{Event, Trace};
use crate::{catalog, crash};

pub(super) struct Sinks {
    shared: Arc<Shared>,
    /// In the plan's order.
    publishers: Vec<Box<dyn Publisher>>,
    /// How many of them have the batch that is being published, so that a retry repeats it to none.
    served: usize,
    /// What they have printed of it, if that is to be reported.
    printed: Arc<Mutex<Vec<u8>>>,
    reporter: Reporter,
}

impl Sinks {
    /// Also reports again the batches that an earlier leader published for this job, as far as the log has them.
    pub fn new(shared: Arc<Shared>, checkpoint: &QueryCheckpoint, first_batch: u64) -> Self {
        let mut reporter = Reporter::new(shared.clone());
        for batch in checkpoint.batches.iter().filter(|batch| catalog::id_of(batch) < checkpoint.published) {
            let progress = reporter.report(batch, Trace::default());
            if progress.batch >= first_batch {
                shared.query.monitor.progress(progress);
            }
        }
        Self { shared, publishers: Vec::new(), served: 0, printed: Arc::default(), reporter }
    }

    pub fn open(&mut self) {
        let shared = &self.shared;
        let opened = shared.query.plan.sinks[self.publishers.len()..].iter().try_for_each(|plan| {
            let context = shared.context(sink_folder(&shared.query.folder, &plan.name));
            let mut publisher = shared.guard("sink", &plan.name, || plan.sink.publisher(&context))?;
            if shared.query.reports_output {
                let printed = self.printed.clone();
                publisher.redirect(Arc::new(move |text: &[u8]| printed.lock().extend_from_slice(text)));
            }
            self.publishers.push(publisher);
            Ok(())
        });
        shared.answer(Event::SinksAnswered(opened));
    }

    pub fn publish(&mut self, batch: &CommittedBatch, mut trace: Trace) {
        let started = Instant::now();
        let published = (self.served..self.publishers.len()).try_for_each(|position| {
            self.give(position, batch, |publisher, output| publisher.publish(output))?;
            self.served += 1;
            Ok(())
        });
        if published.is_ok() {
            let text = std::mem::take(&mut *self.printed.lock());
            if !text.is_empty() {
                self.shared.query.monitor.output(ConsoleOutput { batch: catalog::id_of(batch), text: text.into() });
            }
            crash::point("after-publish");
            self.served = 0;
            trace.durations.publish_us = u64::try_from(started.elapsed().as_micros()).unwrap_or(u64::MAX);
            self.shared.query.monitor.progress(self.reporter.report(batch, trace));
        }
        self.shared.answer(Event::SinksAnswered(published));
    }

    pub fn forget(&mut self, batch: &CommittedBatch) {
        crash::point("before-forget");
        for position in 0..self.publishers.len() {
            let forgotten = self.give(position, batch, |publisher, output| publisher.forget(output));
            self.shared.tolerate(forgotten);
        }
    }

    pub fn delete_state(&self, names: &[String]) {
        let folder = state::folder(&self.shared.query.folder);
        self.shared.tolerate(names.iter().try_for_each(|name| folder.join(name).delete()));
    }

    pub fn sweep(&mut self, current: Attempt, keep: Vec<String>) {
        let (shared, keep) = (&self.shared, BTreeSet::from_iter(keep));
        for (plan, publisher) in shared.query.plan.sinks.iter().zip(&mut self.publishers) {
            shared.tolerate(shared.guard("sink", &plan.name, || publisher.discard_stale(current)));
        }
        let mut is_garbage =
            |name: &str| state::attempt_of(name).is_some_and(|it| it < current) && !keep.contains(name);
        let garbage = state::folder(&shared.query.folder).list_where(&mut is_garbage);
        shared.tolerate(garbage.map(|files| self.delete_state(&Vec::from_iter(files.into_iter().map(|it| it.name)))));
    }

    fn give(
        &mut self,
        position: usize,
        batch: &CommittedBatch,
        call: impl FnOnce(&mut dyn Publisher, CommittedOutput<'_>) -> Result<()>,
    ) -> Result<()> {
        let plan = &self.shared.query.plan;
        let name = &plan.sinks[position].name;
        let receipts: Vec<_> = batch.staged.iter().filter(|it| it.sink == *name).map(|it| &it.receipt[..]).collect();
        let planned = batch.planned.as_ref().filter(|_| !plan.watermarks.is_empty());
        let output = CommittedOutput {
            batch: BatchId(catalog::id_of(batch)),
            watermark_ms: planned.map(|planned| planned.eviction_watermark_ms),
            receipts: &receipts,
        };
        self.shared.guard("sink", name, || call(&mut *self.publishers[position], output))
    }
}
