//! Reads the shards in turn, parents before children, and makes a range of the pages.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use tidewheel_error::{Error, Result};
use tidewheel_proto::Attempt;
use tidewheel_storage::Location;

use super::api::{Api, Shard};
use super::shard::{Cursor, Reading, Turn};
use super::{KinesisSource, Position, Range, blocks_folder};
use crate::receiver::block::Block;
use crate::{Admission, Backlog, ConnectorContext, SourcePlanner, versioned};

/// The most shards that are read at once. Each may hold a page of 10 MB.
const MAX_PARALLEL_READS: usize = 8;

/// The shards are listed again this often, and whenever one ends.
const LISTING_LIFETIME: Duration = Duration::from_secs(5);

pub(super) struct Planner {
    source: KinesisSource,
    api: Api,
    folder: Location,
    attempt: Attempt,
    /// Makes each block's name unique in the attempt.
    written: AtomicU64,
    /// The position that the last range ended at.
    logged: Position,
    state: State,
    /// The time at which the input was fixed, if it was.
    until_ms: Option<i64>,
}

/// All that a look at the stream changes. It is worked on as a copy, so that an error leaves no trace.
#[derive(Clone)]
struct State {
    position: Position,
    shards: Vec<Shard>,
    listed: Option<Instant>,
    cursors: BTreeMap<String, Cursor>,
}

impl State {
    /// The shards that may be read. A parent that is no longer listed has expired, and holds up nothing.
    fn readable(&self) -> impl Iterator<Item = &Shard> {
        let is_pending = |id: &String| self.position.shards.get(id).is_some_and(|progress| !progress.is_finished);
        self.shards.iter().filter(move |shard| is_pending(&shard.shard_id) && !shard.parents().any(is_pending))
    }
}

impl Planner {
    pub(super) fn new(source: KinesisSource, context: &ConnectorContext, position: Position) -> Result<Self> {
        Ok(Self {
            api: Api::new(source.stream.clone())?,
            source,
            folder: blocks_folder(context),
            attempt: context.attempt,
            written: AtomicU64::new(0),
            logged: position.clone(),
            state: State { position, shards: Vec::new(), listed: None, cursors: BTreeMap::new() },
            until_ms: None,
        })
    }

    fn list(&self, state: &mut State) -> Result<()> {
        state.shards = self.api.shards()?;
        state.listed = Some(Instant::now());
        let mut before = std::mem::take(&mut state.position.shards);
        let listed = state
            .shards
            .iter()
            .map(|shard| (shard.shard_id.clone(), before.remove(&shard.shard_id).unwrap_or_default()));
        state.position.shards = listed.collect();
        state.cursors.retain(|id, _| state.position.shards.contains_key(id));

        for (id, _) in before.iter().filter(|(_, progress)| !progress.is_finished) {
            let stream = &self.source.stream.name;
            let message =
                format!("data may be lost: {id} of Kinesis stream `{stream}` is gone, and was not read to its end");
            if self.source.fails_on_loss {
                return Err(Error::failed(format_args!(
                    "{message}; to go on without it, set `failOnDataLoss = false`"
                )));
            }
            tracing::warn!("{message}");
        }
        Ok(())
    }

    /// Reads a page from each shard that is due, and adds the names of the blocks that they made.
    ///
    /// Returns how long it is until another round is due, or `None` if every shard has reached `until_ms`.
    fn round(&self, state: &mut State, until_ms: Option<i64>, blocks: &mut Vec<String>) -> Result<Option<Duration>> {
        if state.listed.is_none_or(|listed| listed.elapsed() > LISTING_LIFETIME) {
            self.list(state)?;
        }
        let turns = state.readable().map(|shard| Turn {
            shard,
            progress: state.position.shards[&shard.shard_id].clone(),
            cursor: state.cursors.get(&shard.shard_id).cloned().unwrap_or_default(),
        });
        let mut turns: Vec<_> = turns.collect();
        turns.retain(|turn| until_ms.is_none() || !turn.cursor.is_caught_up);
        let now = Instant::now();
        let wait =
            |turn: &Turn<'_>| turn.cursor.not_before.map_or(Duration::ZERO, |due| due.saturating_duration_since(now));
        let pause = turns.iter().map(wait).min();
        turns.retain(|turn| wait(turn).is_zero());

        let reading = Reading {
            api: &self.api,
            page_records: self.source.page_records,
            since_ms: state.position.since_ms,
            until_ms,
        };
        let per_thread = turns.len().div_ceil(MAX_PARALLEL_READS).max(1);
        thread::scope(|scope| -> Result<()> {
            let spawn = |turns| thread::Builder::new().spawn_scoped(scope, move || self.take_turns(turns, reading));
            for thread in turns.chunks_mut(per_thread).map(spawn).collect::<Result<Vec<_>, _>>()? {
                blocks.extend(thread.join().map_err(|_| Error::internal("a Kinesis reader panicked"))??);
            }
            Ok(())
        })?;

        let taken: Vec<_> =
            turns.into_iter().map(|turn| (turn.shard.shard_id.clone(), turn.progress, turn.cursor)).collect();
        for (id, progress, cursor) in taken {
            if progress.is_finished {
                state.listed = None;
            }
            state.position.shards.insert(id.clone(), progress);
            state.cursors.insert(id, cursor);
        }
        Ok(pause)
    }

    fn take_turns(&self, turns: &mut [Turn<'_>], reading: Reading<'_>) -> Result<Vec<String>> {
        let mut blocks = Vec::new();
        for turn in turns {
            if let Some(rows) = turn.take(reading)? {
                let name =
                    format!("{}-{}-{}", self.logged.ranges, self.attempt, self.written.fetch_add(1, Ordering::Relaxed));
                self.folder.join(&name).write(&Block::new(&rows)?.seal())?;
                blocks.push(name);
            }
        }
        Ok(blocks)
    }
}

impl SourcePlanner for Planner {
    fn stop_at_available(&mut self, now_ms: i64) -> Result<()> {
        self.until_ms = Some(now_ms);
        self.state.cursors.values_mut().for_each(|cursor| cursor.is_caught_up = false);
        Ok(())
    }

    fn next_range(&mut self, admission: Admission, now_ms: i64) -> Result<Option<Vec<u8>>> {
        if admission == Admission::All && self.until_ms.is_none() {
            self.stop_at_available(now_ms)?;
        }
        let (mut state, mut blocks) = (self.state.clone(), Vec::new());
        // With a fixed end, `None` means that it is reached, so empty pages and throttling are sat through here.
        // Otherwise a range is one round, which puts a child's records in a later batch than all of its parents'.
        while let Some(pause) = self.round(&mut state, self.until_ms, &mut blocks)? {
            if self.until_ms.is_none() || (admission == Admission::Limited && !blocks.is_empty()) {
                break;
            }
            thread::sleep(pause);
        }
        self.state = state;
        // The end of a shard is logged too. If it were not, its expiry would later look like a loss.
        let was_finished = |id: &String| self.logged.shards.get(id).is_none_or(|progress| progress.is_finished);
        let has_ended =
            self.state.position.shards.iter().any(|(id, progress)| progress.is_finished && !was_finished(id));
        if blocks.is_empty() && !has_ended {
            return Ok(None);
        }
        self.state.position.ranges += 1;
        let from = std::mem::replace(&mut self.logged, self.state.position.clone());
        Ok(Some(versioned::encode(&Range { from, to: self.logged.clone(), blocks })))
    }

    /// It also deletes the blocks of looks that failed or were never logged.
    fn committed(&mut self, range: &[u8]) -> Result<()> {
        let end = Range::open(range)?.to.ranges;
        let mut is_done =
            |name: &str| name.split('-').next().and_then(|it| it.parse::<u64>().ok()).is_some_and(|it| it < end);
        self.folder.list_where(&mut is_done)?.iter().try_for_each(|entry| self.folder.join(&entry.name).delete())
    }

    fn is_cheap_to_ask(&self) -> bool {
        true
    }

    fn backlog(&self) -> Backlog {
        let behind = self
            .state
            .readable()
            .filter_map(|shard| Some((&shard.shard_id, self.state.cursors.get(&shard.shard_id)?.behind_ms)));
        let behind: Vec<_> = behind.collect();
        let metrics = behind.iter().map(|(id, ms)| (format!("millisBehindLatest.{id}"), ms.to_string())).collect();
        Backlog { amount: behind.iter().map(|(_, ms)| ms / 1000).max().unwrap_or(0), unit: "seconds", metrics }
    }
}
