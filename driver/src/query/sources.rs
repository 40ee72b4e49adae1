//! The driver's half of a query's sources and tables.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use bytes::Bytes;
use tidewheel_checkpoint::layout::{source_folder, table_folder};
use tidewheel_connectors::{SourcePlanner, Wake};
use tidewheel_error::Result;
use tidewheel_plan::physical::SourcePlan;
use tidewheel_proto::{Backlog, Planned, SourceCheckpoint, SourceRange, TableVersion};

use super::Shared;
use crate::clock::system_ms;
use crate::trigger::{Event, Input, Poll};

/// Ranges are folded into a position once they outweigh it and this. So a position is rewritten only after as
/// many bytes of ranges as it has itself, however large it is.
const MIN_FOLD_BYTES: usize = 4 << 10;

pub(super) struct Sources {
    shared: Arc<Shared>,
    /// In the plan's order. Empty until all are open.
    streams: Vec<Stream>,
    /// In the plan's order.
    tables: Vec<Versions>,
    /// Whether the loop has been told of new input since the last poll.
    announced: Arc<AtomicBool>,
}

struct Stream {
    planner: Box<dyn SourcePlanner>,
    position: Vec<u8>,
    /// The ranges since `position`, and their total length.
    ranges: (Vec<Bytes>, usize),
    /// A range that the planner has moved past, in a poll that then failed at another source.
    taken: Option<Bytes>,
    is_finite: bool,
}

#[derive(Default)]
struct Versions {
    /// Oldest first, from the one that the last committed batch saw.
    kept: VecDeque<Bytes>,
    checked_ms: Option<i64>,
}

impl Sources {
    pub fn new(shared: Arc<Shared>, last: Option<&Planned>) -> Self {
        let versions = |name: &str| Versions {
            kept: last
                .iter()
                .flat_map(|it| &it.tables)
                .filter(|it| it.table == name)
                .map(|it| it.version.clone())
                .collect(),
            checked_ms: None,
        };
        let tables = shared.query.plan.tables.iter().map(|table| versions(&table.name)).collect();
        Self { shared, streams: Vec::new(), tables, announced: Arc::default() }
    }

    pub fn open(&mut self, stored: Vec<SourceCheckpoint>) {
        let mut first_positions = Vec::new();
        let open = |plan: &SourcePlan| {
            let stored = stored.iter().find(|source| source.name == plan.name);
            let stream = self.shared.guard("source", &plan.name, || self.open_stream(plan, stored))?;
            first_positions.extend(stored.is_none().then(|| stream.checkpoint(plan)));
            Ok(stream)
        };
        let streams = self.shared.query.plan.sources.iter().map(open).collect::<Result<_>>();
        let opened = streams.map(|streams| self.streams = streams);
        self.shared.answer(Event::SourcesOpened(opened.map(|()| first_positions)));
    }

    fn open_stream(&self, plan: &SourcePlan, stored: Option<&SourceCheckpoint>) -> Result<Stream> {
        let query = &self.shared.query;
        let context = self.shared.context(source_folder(&query.folder, &plan.name));
        let (position, ranges) = match stored {
            Some(stored) => (stored.position.to_vec(), stored.ranges.clone()),
            None => {
                let now_ms = query.clock.as_ref().map_or_else(system_ms, |clock| clock.now_ms());
                (plan.source.first_position(&context, now_ms)?, Vec::new())
            }
        };
        let (mailbox, announced) = (query.mailbox.clone(), self.announced.clone());
        let wake: Wake = Arc::new(move || {
            if !announced.swap(true, Ordering::SeqCst) {
                // The loop may have ended, and then nobody waits for input.
                let _ = mailbox.send(Event::InputArrived);
            }
        });
        let planner = plan.source.planner(&context, &fold(plan, &position, &ranges)?, wake)?;
        let bytes = ranges.iter().map(Bytes::len).sum();
        Ok(Stream { planner, position, ranges: (ranges, bytes), taken: None, is_finite: false })
    }

    pub fn poll(&mut self, poll: Poll) {
        self.announced.store(false, Ordering::SeqCst);
        let input = self.ask(poll);
        self.shared.answer(Event::Polled(input));
    }

    fn ask(&mut self, poll: Poll) -> Result<Input> {
        let (shared, mut started) = (self.shared.clone(), Instant::now());
        let (plans, mut input) = (&shared.query.plan.sources, Input::default());
        for (plan, stream) in plans.iter().zip(&mut self.streams) {
            let asked = Instant::now();
            input.backlogs.push(shared.guard("source", &plan.name, || stream.ask(poll))?);
            if stream.planner.is_cheap_to_ask() {
                started += asked.elapsed();
            }
        }
        input.tables = self.refresh(poll.now_ms, poll.forced || self.streams.iter().any(|it| it.taken.is_some()))?;
        for (plan, stream) in plans.iter().zip(&mut self.streams) {
            let Some(range) = stream.taken.take() else { continue };
            stream.ranges.1 += range.len();
            stream.ranges.0.push(range.clone());
            input.ranges.push(SourceRange { source: plan.name.clone(), range });
            if stream.ranges.1 > MIN_FOLD_BYTES.max(stream.position.len()) {
                stream.position =
                    shared.guard("source", &plan.name, || fold(plan, &stream.position, &stream.ranges.0))?;
                stream.ranges = Default::default();
                input.positions.push(stream.checkpoint(plan));
            }
        }
        shared.query.monitor.set_backlogs(&input.backlogs);
        input.cost = started.elapsed();
        Ok(input)
    }

    /// The versions for the next batch. Looking only when there is to be one leaves no copy that none reads.
    fn refresh(&mut self, now_ms: i64, for_batch: bool) -> Result<Vec<TableVersion>> {
        let (shared, mut current) = (&self.shared, Vec::new());
        for (plan, versions) in shared.query.plan.tables.iter().zip(&mut self.tables) {
            let Some(period) = plan.refresh else { continue };
            let is_due = versions.checked_ms.is_none_or(|then| u128::from(now_ms.abs_diff(then)) >= period.as_millis());
            if versions.kept.is_empty() || (for_batch && is_due) {
                let context = shared.context(table_folder(&shared.query.folder, &plan.name));
                let latest = versions.kept.back().map(|version| &version[..]);
                let changed = shared.guard("table", &plan.name, || plan.table.refresh(&context, latest))?;
                versions.kept.extend(changed.map(Bytes::from));
                versions.checked_ms = Some(now_ms);
            }
            current
                .extend(versions.kept.back().map(|it| TableVersion { table: plan.name.clone(), version: it.clone() }));
        }
        Ok(current)
    }

    pub fn consumed(&mut self, planned: &Planned) {
        let shared = &self.shared;
        for (plan, stream) in shared.query.plan.sources.iter().zip(&mut self.streams) {
            if let Some(range) = planned.sources.iter().find(|range| range.source == plan.name) {
                shared.tolerate(shared.guard("source", &plan.name, || stream.planner.committed(&range.range)));
            }
        }
        for (plan, versions) in shared.query.plan.tables.iter().zip(&mut self.tables) {
            let seen = planned.tables.iter().find(|version| version.table == plan.name);
            if let Some(outdated @ 1..) = seen.and_then(|seen| versions.kept.iter().position(|it| *it == seen.version))
            {
                versions.kept.drain(..outdated);
                let context = shared.context(table_folder(&shared.query.folder, &plan.name));
                let kept: Vec<_> = versions.kept.iter().map(|version| &version[..]).collect();
                shared.tolerate(shared.guard("table", &plan.name, || plan.table.retain(&context, &kept)));
            }
        }
    }
}

impl Stream {
    fn ask(&mut self, poll: Poll) -> Result<Backlog> {
        if poll.finite && !self.is_finite {
            self.planner.stop_at_available(poll.now_ms)?;
            self.is_finite = true;
        }
        if self.taken.is_none() {
            self.taken = self.planner.next_range(poll.admission, poll.now_ms)?.map(Bytes::from);
        }
        let tidewheel_connectors::Backlog { amount, unit, metrics } = self.planner.backlog();
        Ok(Backlog { amount, unit: unit.to_owned(), metrics: metrics.into_iter().collect() })
    }

    /// Its position, which must take in all its ranges.
    fn checkpoint(&self, plan: &SourcePlan) -> SourceCheckpoint {
        let (name, format) = (plan.name.clone(), plan.format.clone());
        SourceCheckpoint { name, format, position: self.position.clone().into(), ..SourceCheckpoint::default() }
    }
}

fn fold(plan: &SourcePlan, position: &[u8], ranges: &[Bytes]) -> Result<Vec<u8>> {
    if ranges.is_empty() {
        return Ok(position.to_vec());
    }
    plan.source.advance(position, &ranges.iter().map(|range| &range[..]).collect::<Vec<_>>())
}
