//! Where a receiver, the thread that stores its rows, and the planner meet.

use std::collections::VecDeque;
use std::fmt::{self, Debug};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tidewheel_error::{Error, Result};

use super::block::BadRecord;
use super::keys::{self, Key};
use super::store::Stored;
use crate::{ConnectorContext, Wake};

/// Takes a receiver's rows and makes them durable. Its clones share everything, and may be used from any thread.
#[derive(Clone)]
pub struct Inbox(Arc<Shared>);

struct Shared {
    context: ConnectorContext,
    schema: SchemaRef,
    max_backlog_bytes: u64,
    is_first_start: bool,
    wake: Wake,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
pub(super) struct State {
    waiting: VecDeque<(Delivery, Reply)>,
    /// The size of the deliveries that are waiting or being written, and of the blocks that are not committed.
    backlog_bytes: u64,
    /// Durable blocks that no batch has taken, in order.
    pub(super) unplanned: VecDeque<Stored>,
    /// The receiver has been asked to return. What it holds is still taken, however long the backlog.
    closed: bool,
    /// Nothing more is taken.
    sealed: bool,
    pub(super) failure: Option<Error>,
}

/// Rows that are stored together or not at all.
#[derive(Clone)]
pub(crate) struct Delivery {
    pub(super) rows: RecordBatch,
    pub(super) malformed: Vec<BadRecord>,
    pub(super) key: Option<Key>,
}

/// Told whether a delivery was new, once it is durable.
pub(crate) type Reply = Box<dyn FnOnce(Result<bool>) + Send>;

impl Delivery {
    pub(crate) fn with_key(self, key: Option<&[u8]>) -> Self {
        Self { key: key.map(keys::hash), ..self }
    }

    pub(crate) fn row_count(&self) -> usize {
        self.rows.num_rows()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.row_count() == 0 && self.malformed.is_empty()
    }

    pub(super) fn bytes(&self) -> u64 {
        let malformed = self.malformed.iter().map(|bad| bad.raw.len() + bad.position.len() + bad.reason.len());
        (self.rows.get_array_memory_size() + malformed.sum::<usize>()) as u64
    }
}

impl Inbox {
    /// Stores rows, and returns once they are durable: that is the time to acknowledge them to their sender.
    ///
    /// It waits for as long as the query is too far behind. After an error the rows may or may not be stored.
    pub fn store(&self, rows: RecordBatch) -> Result<()> {
        self.deliver(self.checked(&rows)?).map(drop)
    }

    /// Like [`store`](Self::store), but drops the rows and returns `false` if `key` is among the last 100,000 keys.
    pub fn store_once(&self, key: &str, rows: RecordBatch) -> Result<bool> {
        self.deliver(self.checked(&rows)?.with_key(Some(key.as_bytes())))
    }

    /// Whether the query has stopped, or has moved to another driver.
    pub fn is_closed(&self) -> bool {
        self.state().closed
    }

    /// Sleeps, but no longer than until the inbox is closed.
    pub fn pause(&self, time: Duration) {
        self.0.changed.wait_while_for(&mut self.state(), |state| !state.closed, time);
    }

    pub(crate) fn context(&self) -> &ConnectorContext {
        &self.0.context
    }

    /// Whether no earlier run or leader has received for this query.
    pub(crate) fn is_first_start(&self) -> bool {
        self.0.is_first_start
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.is_full(&self.state())
    }

    /// Waits until the query is not behind. A receiver that cannot acknowledge calls this before it reads, so that
    /// what a crash could lose stays with the sender.
    pub(crate) fn wait_for_room(&self) {
        drop(self.room());
    }

    /// Waits for room, and then until the delivery is durable.
    pub(crate) fn deliver(&self, delivery: Delivery) -> Result<bool> {
        let (sender, outcome) = mpsc::sync_channel(1);
        self.enqueue(self.room(), delivery, Box::new(move |stored| drop(sender.send(stored))));
        outcome.recv().unwrap_or_else(|_| Err(stopped()))
    }

    /// Queues a delivery without waiting. The caller has seen that the query is not behind.
    pub(crate) fn offer(&self, delivery: Delivery, reply: Reply) {
        self.enqueue(self.state(), delivery, reply);
    }

    fn enqueue(&self, mut state: MutexGuard<'_, State>, delivery: Delivery, reply: Reply) {
        if state.sealed {
            reply(Err(stopped()));
        } else if delivery.is_empty() {
            reply(Ok(true));
        } else {
            state.backlog_bytes += delivery.bytes();
            state.waiting.push_back((delivery, reply));
            self.0.changed.notify_all();
        }
    }

    fn checked(&self, rows: &RecordBatch) -> Result<Delivery> {
        let rows = RecordBatch::try_new(self.0.schema.clone(), rows.columns().to_vec())
            .map_err(|error| Error::failed(error).at("a receiver stored rows that do not fit its schema"))?;
        Ok(Delivery { rows, malformed: Vec::new(), key: None })
    }

    fn is_full(&self, state: &State) -> bool {
        state.backlog_bytes >= self.0.max_backlog_bytes
    }

    fn room(&self) -> MutexGuard<'_, State> {
        let mut state = self.state();
        self.0.changed.wait_while(&mut state, |state| self.is_full(state) && !state.closed);
        state
    }
}

/// The side of the planner and of the store.
impl Inbox {
    pub(super) fn new(
        context: &ConnectorContext,
        schema: SchemaRef,
        max_backlog_bytes: u64,
        is_first_start: bool,
        wake: Wake,
    ) -> Self {
        let (context, state, changed) = (context.clone(), Mutex::default(), Condvar::new());
        Self(Arc::new(Shared { context, schema, max_backlog_bytes, is_first_start, wake, state, changed }))
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }

    /// Waits for deliveries, and takes at least one and about `bytes` of them. Gives none once sealed and empty.
    pub(super) fn take(&self, bytes: u64) -> (Vec<Delivery>, Vec<Reply>) {
        let mut state = self.state();
        self.0.changed.wait_while(&mut state, |state| state.waiting.is_empty() && !state.sealed);
        let mut taken = 0;
        let has_room = |(delivery, _): &&(Delivery, Reply)| {
            let had_room = taken < bytes;
            taken += delivery.bytes();
            had_room
        };
        let count = state.waiting.iter().take_while(has_room).count();
        state.waiting.drain(..count).unzip()
    }

    /// Makes a durable block available to batches.
    pub(super) fn add(&self, block: Stored) {
        let mut state = self.state();
        state.backlog_bytes += block.bytes;
        state.unplanned.push_back(block);
        drop(state);
        (self.0.wake)();
    }

    pub(super) fn release(&self, bytes: u64) {
        self.state().backlog_bytes -= bytes;
        self.0.changed.notify_all();
    }

    pub(super) fn close(&self) {
        self.state().closed = true;
        self.0.changed.notify_all();
    }

    pub(super) fn seal(&self) {
        self.state().sealed = true;
        self.close();
    }

    /// Stops receiving, and has the planner report why.
    pub(super) fn fail(&self, error: Error) {
        self.state().failure.get_or_insert(error);
        self.seal();
        (self.0.wake)();
    }
}

impl Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("query", &self.0.context.query).finish_non_exhaustive()
    }
}

fn stopped() -> Error {
    Error::transient("the query has stopped receiving")
}
