//! Runs a receiver, and cuts what it stored into batches.

use std::collections::BTreeMap;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_proto::Attempt;

use super::keys::{KeyFiles, RecentKeys};
use super::store::{Folder, Store};
use super::{Blocks, Inbox, Planned, Receiver, ReceiverSource};
use crate::{Admission, Backlog, ConnectorContext, SourcePlanner, Wake, versioned};

/// A split takes no more blocks once it holds this much.
const SPLIT_BYTES: u64 = 2 << 20;

/// The pause before a receiver is called again doubles from the first of these to the second.
const RESTART_PAUSES: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));

/// A receiver that keeps failing in the same way is warned of this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

/// How long a stop waits for the receiver to return.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Planner {
    inbox: Inbox,
    folder: Folder,
    key_files: KeyFiles,
    attempt: Attempt,
    planned: Planned,
    /// Planned blocks that are still on disk, with what each adds to the backlog.
    undeleted: BTreeMap<u64, u64>,
    store: Option<JoinHandle<()>>,
    /// Nothing is sent on it. It disconnects when the receiver's thread ends.
    receiver_ended: mpsc::Receiver<()>,
}

impl Planner {
    pub(super) fn start(
        source: &ReceiverSource,
        context: &ConnectorContext,
        planned: Planned,
        wake: Wake,
    ) -> Result<Self> {
        let folder = Folder::new(context);
        let is_first_start = !folder.claim()?;
        let blocks = folder.list()?;
        let mut recent = RecentKeys::default();
        let key_files = KeyFiles::open(context.folder.join("keys"), &mut recent)?;

        let inbox = Inbox::new(context, source.receiver.schema(), source.max_backlog_bytes, is_first_start, wake);
        let mut store = Store { folder: folder.clone(), inbox: inbox.clone(), recent, next: planned.blocks };
        store.recover(blocks.last_key_value().map_or(0, |(last, _)| last + 1))?;
        // These may all be committed, and only a later commit deletes them, so they must not hold up new input.
        let undeleted = blocks.range(..planned.blocks).map(|(&number, _)| (number, 0)).collect();

        let store = Some(thread::Builder::new().name("receiver-store".into()).spawn(move || store.run())?);
        let (running, receiver_ended) = mpsc::sync_channel(0);
        let (receiver, its_inbox) = (source.receiver.clone(), inbox.clone());
        let attempt = context.attempt;
        let planner = Self { inbox, folder, key_files, attempt, planned, undeleted, store, receiver_ended };
        thread::Builder::new().name("receiver".into()).spawn(move || {
            supervise(&*receiver, &its_inbox);
            drop(running);
        })?;
        Ok(planner)
    }

    /// Returns once all that the receiver held is stored.
    fn stop_receiving(&mut self) {
        let Some(store) = self.store.take() else { return };
        self.inbox.close();
        if self.receiver_ended.recv_timeout(STOP_TIMEOUT) == Err(mpsc::RecvTimeoutError::Timeout) {
            tracing::warn!("the receiver has not returned, and is left behind; it should check `Inbox::is_closed`");
        }
        self.inbox.seal();
        // The thread catches its own panics.
        let _ = store.join();
    }
}

fn supervise(receiver: &dyn Receiver, inbox: &Inbox) {
    let (shortest, longest) = RESTART_PAUSES;
    let mut pause = shortest;
    let mut warned: Option<(Error, Instant)> = None;
    while !inbox.is_closed() {
        let started = Instant::now();
        match Error::catch_panic("the receiver", || receiver.receive(inbox)) {
            Ok(()) => {}
            Err(error) if error.kind() != ErrorKind::Transient => return inbox.fail(error),
            Err(error) => {
                let is_known =
                    warned.as_ref().is_some_and(|(last, at)| *last == error && at.elapsed() < WARNING_INTERVAL);
                if !is_known && !inbox.is_closed() {
                    tracing::warn!(query = inbox.context().query, "{error}; trying again");
                    warned = Some((error, Instant::now()));
                }
            }
        }
        pause = if started.elapsed() > longest { shortest } else { longest.min(pause * 2) };
        inbox.pause(pause);
    }
}

impl SourcePlanner for Planner {
    /// The query may be draining for good, so nothing more is acknowledged.
    fn stop_at_available(&mut self, _now_ms: i64) -> Result<()> {
        self.stop_receiving();
        Ok(())
    }

    fn next_range(&mut self, _admission: Admission, _now_ms: i64) -> Result<Option<Vec<u8>>> {
        let mut range = Blocks { from: self.planned, to: self.planned, splits: Vec::new() };
        let (mut keys, mut split_bytes) = (Vec::new(), SPLIT_BYTES);
        let state = self.inbox.state();
        for (number, block) in (self.planned.blocks..).zip(&state.unplanned) {
            if split_bytes >= SPLIT_BYTES {
                range.splits.push(number);
                split_bytes = 0;
            }
            split_bytes += block.bytes;
            keys.extend(&block.keys);
            range.to = Planned { blocks: number + 1, rows: range.to.rows + block.rows };
        }
        if range.splits.is_empty() {
            // What was acknowledged before a failure goes through the query first.
            return state.failure.clone().map_or(Ok(None), Err);
        }
        drop(state);

        // A restart reads only the blocks that are not planned, so the others' keys must be stored by then.
        if !keys.is_empty() {
            self.key_files.append(format!("{:020}-{}", range.to.blocks, self.attempt), &keys)?;
        }
        let numbers = range.from.blocks..range.to.blocks;
        let count = (numbers.end - numbers.start) as usize;
        self.undeleted.extend(numbers.zip(self.inbox.state().unplanned.drain(..count).map(|block| block.bytes)));
        self.planned = range.to;
        Ok(Some(versioned::encode(&range)))
    }

    fn committed(&mut self, range: &[u8]) -> Result<()> {
        let end = Blocks::open(range)?.to.blocks;
        let kept = self.undeleted.split_off(&end);
        let done = std::mem::replace(&mut self.undeleted, kept);
        // Room comes first: a block that cannot be deleted now must not stall the stream. The next start finds it.
        self.inbox.release(done.values().sum());
        done.keys().try_for_each(|&number| self.folder.block(number).delete())
    }

    fn backlog(&self) -> Backlog {
        let amount = self.inbox.state().unplanned.iter().map(|block| block.rows).sum();
        Backlog { amount, unit: "rows", metrics: Vec::new() }
    }
}

impl Drop for Planner {
    fn drop(&mut self) {
        self.stop_receiving();
    }
}
