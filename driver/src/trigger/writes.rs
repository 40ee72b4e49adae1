//! Appending to the log, and holding back what must wait for that.

use std::time::Duration;

use tidewheel_proto::QueryCheckpoint;
use tidewheel_proto::query_change::Change;

use super::{Command, TriggerLoop};
use crate::catalog;

/// How long the news that a batch is published waits to share the next batch's write.
const PUBLISHED_DELAY: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(super) struct Writes {
    /// Decided, and not yet sent to the log.
    changes: Vec<Change>,
    /// When the first of those was decided.
    since: Duration,
    /// What waits for them.
    then: Vec<Command>,
    /// What the write that is under way will make true, and what waits for it.
    under_way: Option<(Logged, Vec<Command>)>,
    pub logged: Logged,
}

/// How far the log has a query.
#[derive(Clone, Copy, Debug)]
pub(super) struct Logged {
    pub term: u64,
    pub committed: u64,
    pub published: u64,
}

impl Logged {
    fn of(checkpoint: &QueryCheckpoint) -> Self {
        Self {
            term: checkpoint.term,
            committed: catalog::committed_batches(checkpoint),
            published: checkpoint.published,
        }
    }
}

impl Writes {
    pub fn new(checkpoint: &QueryCheckpoint) -> Self {
        let logged = Logged::of(checkpoint);
        Self { changes: Vec::new(), since: Duration::ZERO, then: Vec::new(), under_way: None, logged }
    }

    /// Whether the log holds all that has been decided, except perhaps that batches were published.
    pub fn is_settled(&self) -> bool {
        self.under_way.is_none() && !self.is_urgent()
    }

    fn is_urgent(&self) -> bool {
        self.changes.iter().any(|change| !matches!(change, Change::Published(_)))
    }
}

impl TriggerLoop {
    /// Decides on a change.
    pub(super) fn record(&mut self, change: Change) {
        let garbage = catalog::apply_to_query(&mut self.checkpoint, change.clone());
        if !garbage.is_empty() {
            self.once_logged(Command::Delete(garbage));
        }
        if self.writes.changes.is_empty() {
            self.writes.since = self.now.steady;
        }
        self.writes.changes.push(change);
    }

    /// Holds a command back until the log has the change that was just recorded.
    pub(super) fn once_logged(&mut self, command: Command) {
        self.writes.then.push(command);
    }

    /// Whether the log holds this loop's term, so that no other will name its attempts by it.
    pub(super) fn has_begun(&self) -> bool {
        self.writes.logged.term == self.checkpoint.term
    }

    pub(super) fn write(&mut self) {
        if self.writes.under_way.is_some() || self.writes.changes.is_empty() {
            return;
        }
        let can_wait = !self.writes.is_urgent() && self.checkpoint.pending.is_some();
        if !can_wait || self.has_come(self.writes.since + PUBLISHED_DELAY) {
            self.writes.under_way = Some((Logged::of(&self.checkpoint), std::mem::take(&mut self.writes.then)));
            self.commands.push(Command::Log(std::mem::take(&mut self.writes.changes)));
        }
    }

    pub(super) fn logged(&mut self) {
        if let Some((logged, then)) = self.writes.under_way.take() {
            self.output.note_commits(logged.committed, self.now.steady);
            self.writes.logged = logged;
            self.commands.extend(then);
        }
    }
}
