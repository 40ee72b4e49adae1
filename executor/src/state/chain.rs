//! The files of one table in one partition: a delta for each batch, folded into snapshots as they pile up.

use std::sync::Arc;
use std::thread::JoinHandle;

use tidewheel_checkpoint::state::{FileName, StateWriter};
use tidewheel_error::{Error, Result};
use tidewheel_proto::{Attempt, BatchId, KeyGroupRange, RetiredState, StateChange, StateFile};
use tidewheel_storage::Location;

use super::{Reading, StateRows, TableSpec, for_live_rows};
use crate::memory::MemoryPool;
use crate::time::Clock;

/// A chain this long has its newest files folded.
const FOLD_AT: usize = 24;
/// The fewest files worth folding.
const FOLD_LEAST: usize = 8;
/// A chain this long holds up its batch until it is folded. Otherwise a query that is always stopped before
/// a fold ends would never have one.
pub(super) const LONGEST: usize = 64;
/// A chain with this many rows for each live one is folded whole.
const GARBAGE_RATIO: u64 = 3;
/// A fold of no more than this costs less than a thread would.
const SMALL_FOLD_BYTES: u64 = 256 << 10;
/// Snapshots are rewritten in runs of about this many rows, however small the deltas were.
const SNAPSHOT_ROWS: usize = 4096;

/// Where and as whom an attempt stores state.
#[derive(Debug)]
pub(crate) struct Store {
    pub folder: Location,
    pub attempt: Attempt,
    /// How many key groups the checkpoint has.
    pub key_groups: u32,
    pub memory: Arc<MemoryPool>,
}

/// One table's files, for one range of key groups.
pub(crate) struct Chain {
    store: Arc<Store>,
    spec: TableSpec,
    range: KeyGroupRange,
    /// Oldest first, and cut to `range`. Nothing is removed while a fold is running.
    files: Vec<StateFile>,
    delta: Option<StateWriter>,
    fold: Option<Fold>,
}

/// A snapshot that is being written, and the positions of the files that it will replace.
struct Fold {
    inputs: std::ops::Range<usize>,
    thread: JoinHandle<Result<StateFile>>,
}

impl Chain {
    /// Picks this table's and this range's part out of a query's committed state.
    pub(crate) fn new(store: Arc<Store>, spec: TableSpec, range: KeyGroupRange, state: &[StateFile]) -> Self {
        let files = state
            .iter()
            .filter(|file| file.table == spec.name)
            .filter_map(|file| Some(StateFile { key_groups: Some(file.key_groups?.overlap(range)?), ..file.clone() }));
        Self { files: files.collect(), store, spec, range, delta: None, fold: None }
    }

    /// Reads the rows that were live after the batch of this clock.
    pub(crate) fn load(&self, clock: &Clock, visit: impl FnMut(StateRows) -> Result<()>) -> Result<()> {
        let (store, spec) = (&self.store, &self.spec);
        let (key_groups, now) = (store.key_groups, spec.clock.read(clock));
        let reading = Reading { folder: &store.folder, spec, files: &self.files, key_groups, now, keep_removed: false };
        for_live_rows(&reading, store.memory.share(format!("loading the state of operator {}", spec.name)), visit)
    }

    /// Adds rows to this batch's delta, but for those that the batch also evicts.
    pub(crate) fn store(&mut self, rows: StateRows, clock: &Clock) -> Result<()> {
        let rows = rows.unexpired(self.spec.clock.read(clock))?;
        let Some(&expires) = rows.expiries.iter().max() else { return Ok(()) };
        let delta = match &mut self.delta {
            Some(delta) => delta,
            None => {
                let name = self.file_name(clock.batch, false);
                self.delta.insert(StateWriter::new(&self.store.folder, &name)?)
            }
        };
        delta.write(&self.spec.encode(rows)?, expires)
    }

    /// Ends the batch: makes its delta durable, and says how the list of files changes if it commits.
    pub(crate) fn commit(&mut self, clock: &Clock, live_rows: usize, change: &mut StateChange) -> Result<()> {
        let before = self.files.clone();
        let now = self.spec.clock.read(clock);
        if self.fold.as_ref().is_some_and(|fold| fold.thread.is_finished()) {
            self.end_fold()?;
        }
        if self.fold.is_none() {
            // Only the oldest can go like this: a newer file may take back rows of one that stays.
            let expired = self.files.iter().take_while(|file| file.expires <= now).count();
            self.files.drain(..expired);
        }
        if let Some(delta) = self.delta.take() {
            self.files.push(delta.finish()?);
            if self.fold.is_none() {
                self.start_fold(clock.batch, now, live_rows as u64)?;
            }
            if self.files.len() >= LONGEST {
                self.end_fold()?;
            }
        }
        let missing_from = |files: &[StateFile], file: &StateFile| files.iter().all(|other| other.name != file.name);
        let retired = before.iter().filter(|file| missing_from(&self.files, file));
        change
            .retired
            .extend(retired.map(|file| RetiredState { name: file.name.clone(), key_groups: file.key_groups }));
        change.added.extend(self.files.iter().filter(|file| missing_from(&before, file)).cloned());
        Ok(())
    }

    /// The position from which the chain should be folded, if it should.
    fn fold_start(&self, live_rows: u64) -> Option<usize> {
        let stored_rows: u64 = self.files.iter().map(|file| file.rows).sum();
        if self.files.len() >= FOLD_LEAST && stored_rows > live_rows * GARBAGE_RATIO + SNAPSHOT_ROWS as u64 {
            return Some(0);
        }
        if self.files.len() < FOLD_AT {
            return None;
        }
        // A file joins only if those after it are half its size, so a row is rewritten a logarithmic number of
        // times. Files of one batch stay together, since their order in the query's list means nothing.
        let mut start = self.files.len() - FOLD_LEAST;
        let mut bytes: u64 = self.files[start..].iter().map(|file| file.bytes).sum();
        while let Some(older) = start.checked_sub(1).map(|position| &self.files[position])
            && (older.bytes <= 2 * bytes || older.batch == self.files[start].batch)
        {
            bytes += older.bytes;
            start -= 1;
        }
        Some(start)
    }

    fn start_fold(&mut self, batch: BatchId, now: i64, live_rows: u64) -> Result<()> {
        let Some(start) = self.fold_start(live_rows) else { return Ok(()) };
        let (inputs, files) = (start..self.files.len(), self.files[start..].to_vec());
        let small = files.iter().map(|file| file.bytes).sum::<u64>() <= SMALL_FOLD_BYTES;
        let (store, spec, name) = (self.store.clone(), self.spec.clone(), self.file_name(batch, true));
        let write = move || {
            let Store { folder, key_groups, .. } = &*store;
            let reading =
                Reading { folder, spec: &spec, files: &files, key_groups: *key_groups, now, keep_removed: start > 0 };
            write_snapshot(&reading, &store.memory, &name)
        };
        if small {
            self.files.splice(inputs, [write()?]);
        } else {
            let thread =
                std::thread::Builder::new().name("snapshot".into()).stack_size(crate::STACK_BYTES).spawn(write)?;
            self.fold = Some(Fold { inputs, thread });
        }
        Ok(())
    }

    fn end_fold(&mut self) -> Result<()> {
        if let Some(Fold { inputs, thread }) = self.fold.take() {
            let snapshot = thread.join().map_err(|_| Error::internal("writing a snapshot panicked"))??;
            self.files.splice(inputs, [snapshot]);
        }
        Ok(())
    }

    fn file_name(&self, batch: BatchId, snapshot: bool) -> FileName {
        FileName { table: self.spec.name.clone(), key_groups: self.range, batch, snapshot, attempt: self.store.attempt }
    }
}

fn write_snapshot(reading: &Reading<'_>, memory: &Arc<MemoryPool>, name: &FileName) -> Result<StateFile> {
    let spec = reading.spec;
    let mut writer = StateWriter::new(reading.folder, name)?;
    let mut write = |run: &mut Vec<StateRows>| {
        if run.is_empty() {
            return Ok(());
        }
        let rows = StateRows::concat(std::mem::take(run))?;
        let expires = rows.expiries.iter().copied().max().unwrap_or(i64::MIN);
        writer.write(&spec.encode(rows)?, expires)
    };
    let mut run = Vec::new();
    for_live_rows(reading, memory.share(format!("the snapshot of operator {}", spec.name)), |rows| {
        run.push(rows);
        if run.iter().map(StateRows::len).sum::<usize>() >= SNAPSHOT_ROWS { write(&mut run) } else { Ok(()) }
    })?;
    write(&mut run)?;
    writer.finish()
}
