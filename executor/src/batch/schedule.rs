//! Who does what next in a batch, and who has to wait.
//!
//! A sender always hands its parcel over, and then waits until there is room for another. A worker that waits takes
//! turns in the meantime, but inside a turn only those of later operators. This cannot deadlock, within an executor
//! or between them: the last operator waits for nothing, every other waits only for later ones, and the earliest
//! unfinished task, which each executor starts before any later one, waits only for its operator.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::{Condvar, Mutex};
use tidewheel_connectors::Split;
use tidewheel_error::{Error, Result};
use tokio::sync::Notify;

use super::exchange::{Exchange, Load, Parcel};
use crate::memory::{MemoryPool, Share};

/// How much may wait for one operator, and as much again out of order, before its senders wait.
const BUFFER_BYTES: usize = 16 << 20;
/// With little memory, a buffer is no more than one part in this many.
const BUFFER_SHARE: usize = 32;

/// One split, and where its rows stand among those of the operator or sink that they go to.
pub(super) struct Task {
    pub stage: usize,
    pub number: u64,
    pub split: Box<dyn Split>,
}

pub(super) enum Work {
    Task(Task),
    /// A turn of the operator at this position.
    Turn(usize, Load),
}

/// Counts the requests to other executors that have had no reply.
#[derive(Clone, Default)]
pub(super) struct Unanswered(Arc<AtomicUsize>);

impl Unanswered {
    fn is_none(&self) -> bool {
        self.0.load(Ordering::Acquire) == 0
    }
}

/// What a sender waits for.
pub(super) enum Wait<'a> {
    Room { operator: usize, task: Option<u64> },
    Replies(&'a Unanswered),
}

#[derive(Clone)]
pub(super) struct Schedule(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    /// Wakes workers,
    changed: Condvar,
    /// and wakes the calls of other executors.
    room: Notify,
    /// Whether `state` has a failure, to be read without the lock.
    failed: AtomicBool,
    unanswered: Unanswered,
    buffer_bytes: usize,
}

struct State {
    tasks: VecDeque<Task>,
    exchanges: Vec<Exchange>,
    failure: Option<Error>,
    memory: Share,
}

impl State {
    fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// A turn of an operator from `first` on. Later operators come first, as that frees memory soonest.
    fn take_turn(&mut self, first: usize) -> Option<(usize, Load)> {
        self.exchanges
            .iter_mut()
            .enumerate()
            .skip(first)
            .rev()
            .find_map(|(operator, exchange)| Some((operator, exchange.take()?)))
    }
}

impl Schedule {
    pub(super) fn new(tasks: Vec<Task>, exchanges: Vec<Exchange>, memory: &Arc<MemoryPool>) -> Self {
        let state = State { tasks: tasks.into(), exchanges, failure: None, memory: memory.share("the shuffle") };
        Self(Arc::new(Shared {
            state: Mutex::new(state),
            changed: Condvar::new(),
            room: Notify::new(),
            failed: AtomicBool::new(false),
            unanswered: Unanswered::default(),
            buffer_bytes: BUFFER_BYTES.min(memory.limit() / BUFFER_SHARE).max(1),
        }))
    }

    /// How much a sender gathers before it hands it over.
    pub(super) fn parcel_bytes(&self) -> usize {
        self.0.buffer_bytes / 8
    }

    /// How many tasks no worker has taken yet.
    pub(super) fn waiting_tasks(&self) -> usize {
        self.0.state.lock().tasks.len()
    }

    /// The next thing to do, or `None` once all that is left is in other workers' hands.
    pub(super) fn next(&self) -> Result<Option<Work>> {
        let mut state = self.0.state.lock();
        loop {
            state.check()?;
            if let Some((operator, load)) = state.take_turn(0) {
                self.announce();
                return Ok(Some(Work::Turn(operator, load)));
            }
            if let Some(task) = state.tasks.pop_front() {
                return Ok(Some(Work::Task(task)));
            }
            if state.exchanges.iter().all(Exchange::is_closed) {
                return Ok(None);
            }
            self.0.changed.wait(&mut state);
        }
    }

    /// Gives `None` when the wait is over, or before that a turn of an operator from `first` on.
    pub(super) fn wait_or_help(&self, wait: &Wait<'_>, first: usize) -> Result<Option<(usize, Load)>> {
        let mut state = self.0.state.lock();
        loop {
            state.check()?;
            let over = match *wait {
                Wait::Room { operator, task } => state.exchanges[operator].has_room(task, self.0.buffer_bytes),
                Wait::Replies(unanswered) => unanswered.is_none(),
            };
            if over {
                return Ok(None);
            }
            if let Some(turn) = state.take_turn(first) {
                self.announce();
                return Ok(Some(turn));
            }
            self.0.changed.wait(&mut state);
        }
    }

    /// Waits until another executor's sender may go on.
    pub(super) async fn room(&self, operator: usize, task: Option<u64>) -> Result<()> {
        loop {
            let changed = self.0.room.notified();
            self.check()?;
            if self.0.state.lock().exchanges[operator].has_room(task, self.0.buffer_bytes) {
                return Ok(());
            }
            changed.await;
        }
    }

    pub(super) fn deliver(&self, operator: usize, parcel: Parcel) -> Result<()> {
        let parcel = parcel.weigh();
        self.change(|state| {
            let exchange =
                state.exchanges.get_mut(operator).ok_or_else(|| Error::internal("rows came for no operator"))?;
            exchange.deliver(parcel);
            // The buffers are bounded, so when memory runs out it is an operator that should be named.
            state.memory.record(state.exchanges.iter().map(Exchange::bytes).sum());
            Ok(())
        })
    }

    pub(super) fn end_turn(&self, operator: usize, partition: usize) {
        self.change(|state| state.exchanges[operator].end_turn(partition));
    }

    /// Counts a request to another executor until `reply` comes. The batch fails if that is an error.
    pub(super) fn track<F: Future<Output = Result<()>>>(
        &self,
        sender: &Unanswered,
        reply: F,
    ) -> impl Future<Output = ()> + use<F> {
        let (schedule, counts) = (self.clone(), [sender.clone(), self.0.unanswered.clone()]);
        counts.iter().for_each(|count| _ = count.0.fetch_add(1, Ordering::AcqRel));
        async move {
            tokio::select! {
                outcome = reply => outcome.unwrap_or_else(|error| schedule.fail(error)),
                () = schedule.failure() => {}
            }
            schedule.change(|_| counts.iter().for_each(|count| _ = count.0.fetch_sub(1, Ordering::AcqRel)));
        }
    }

    async fn failure(&self) {
        loop {
            let changed = self.0.room.notified();
            if self.check().is_err() {
                return;
            }
            changed.await;
        }
    }

    /// Waits until other executors have all that was sent to them. They cannot end the batch without it.
    pub(super) fn wait_for_replies(&self) -> Result<()> {
        self.wait_or_help(&Wait::Replies(&self.0.unanswered), usize::MAX).map(drop)
    }

    /// Ends the batch with this error, unless it has already failed.
    pub(super) fn fail(&self, error: Error) {
        self.change(|state| {
            state.failure.get_or_insert(error);
            self.0.failed.store(true, Ordering::Release);
        });
    }

    /// The batch's failure, if it has one.
    pub(super) fn check(&self) -> Result<()> {
        if self.0.failed.load(Ordering::Acquire) { self.0.state.lock().check() } else { Ok(()) }
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = change(&mut self.0.state.lock());
        self.announce();
        outcome
    }

    fn announce(&self) {
        self.0.changed.notify_all();
        self.0.room.notify_waiters();
    }
}
