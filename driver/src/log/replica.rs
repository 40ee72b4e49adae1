//! One driver's part of a raft group.

use std::time::Duration;

use bytes::Bytes;
use prost::Message as _;
use raft::eraftpb::{Entry, HardState, Message, MessageType};
use raft::{Config, RawNode, SnapshotStatus, StateRole};
use tidewheel_error::{Error, Result};
use tidewheel_proto::{Catalog, LogRecord, LogWrite, RaftMessage, RaftSnapshot};

use super::entries::Entries;
use super::{Journal, wire};
use crate::catalog;

/// How often a replica that has peers must be given a tick.
pub(crate) const TICK: Duration = Duration::from_millis(50);
const HEARTBEAT_TICKS: usize = 2;
/// How long a leader may be silent, or go without a majority.
const ELECTION_TICKS: usize = 16;
/// Each voter waits this much longer than the one before it. That keeps elections apart with no randomness.
const STAGGER_TICKS: usize = 3;
const MAX_APPEND_BYTES: u64 = 4 << 20;

/// A replica's place in its group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Role {
    pub term: u64,
    pub leader: Option<u64>,
    /// It is the leader, and has applied all that earlier leaders committed.
    leads: bool,
}

impl Role {
    /// The term in which it may append.
    pub fn leading(self) -> Option<u64> {
        self.leads.then_some(self.term)
    }
}

/// Raft, its journal, and the catalog that its committed entries add up to.
pub(crate) struct Replica {
    node: RawNode<Entries>,
    journal: Box<dyn Journal>,
    catalog: Catalog,
    /// The index and the term of the last entry that `catalog` holds.
    applied: (u64, u64),
}

/// The whole log of a driver in a new group.
pub(crate) fn founding_write(driver: u64, voters: Vec<u64>, catalog: &Catalog) -> LogWrite {
    let snapshot = RaftSnapshot { term: 0, index: 0, voters, catalog: catalog.encode_to_vec().into() };
    LogWrite { driver, snapshot: Some(snapshot), ..LogWrite::default() }
}

/// The catalog of a log with one voter, for which all that is written is committed.
pub(crate) fn replay(log: LogWrite) -> Result<Catalog> {
    let mut catalog = decode(log.snapshot.unwrap_or_default().catalog)?;
    for entry in log.entries {
        catalog::apply(&mut catalog, decode(entry.record)?);
    }
    Ok(catalog)
}

impl Replica {
    /// Starts from a whole log, which first replaces what `journal` holds. A lone voter elects itself at once.
    pub fn start(log: LogWrite, mut journal: Box<dyn Journal>) -> Result<Self> {
        journal.replace(&log)?;
        let snapshot = log.snapshot.unwrap_or_default();
        let rank = snapshot.voters.iter().take_while(|&&voter| voter != log.driver).count();
        let timeout = ELECTION_TICKS + STAGGER_TICKS * (rank + 1);
        let config = Config {
            id: log.driver,
            heartbeat_tick: HEARTBEAT_TICKS,
            election_tick: ELECTION_TICKS,
            min_election_tick: timeout,
            max_election_tick: timeout + 1,
            applied: snapshot.index,
            max_size_per_msg: MAX_APPEND_BYTES,
            check_quorum: true,
            pre_vote: true,
            // Followers learn of a commit with the next append or heartbeat, and have no use for it sooner.
            skip_bcast_commit: true,
            ..Config::default()
        };
        let (alone, applied) = (snapshot.voters.len() == 1, (snapshot.index, snapshot.term));
        let catalog = decode(snapshot.catalog.clone())?;
        let initial = HardState { term: log.term, vote: log.vote, commit: log.commit, ..HardState::default() };
        let mut entries = Entries::new(initial, snapshot);
        entries.append(log.entries.into_iter().map(wire::decode_entry).collect());
        let logger = slog::Logger::root(slog::Discard, slog::o!());
        let mut node = RawNode::new(&config, entries, &logger).map_err(Error::internal)?;
        if alone {
            node.campaign().map_err(Error::internal)?;
        }
        Ok(Self { node, journal, catalog, applied })
    }

    /// All that is committed and known here.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The index of the last entry in the catalog.
    pub fn applied(&self) -> u64 {
        self.applied.0
    }

    pub fn role(&self) -> Role {
        let raft = &self.node.raft;
        let leads = raft.state == StateRole::Leader && self.applied.1 == raft.term;
        Role { term: raft.term, leader: Some(raft.leader_id).filter(|&id| id != raft::INVALID_ID), leads }
    }

    /// How many entries a voter lacks, as far as a leader knows.
    pub fn lag_of(&self, voter: u64) -> u64 {
        let raft = &self.node.raft;
        let progress = raft.prs().get(voter).filter(|_| raft.state == StateRole::Leader);
        progress.map_or(0, |progress| raft.raft_log.committed.saturating_sub(progress.matched))
    }

    /// Proposes a record and gives its index. This is the fence: work that began under another term is refused,
    /// even if this driver leads again.
    pub fn propose(&mut self, term: u64, record: &LogRecord) -> Result<u64> {
        let deposed = || Error::transient("this driver is no longer the leader");
        if self.role().leading() != Some(term) {
            return Err(deposed());
        }
        self.node.propose(Vec::new(), record.encode_to_vec()).map_err(|_| deposed())?;
        Ok(self.node.raft.raft_log.last_index())
    }

    /// Takes a message. One that is not from this group is dropped, as the network might have dropped it.
    pub fn step(&mut self, message: RaftMessage) {
        let is_ours = message.to == self.node.raft.id && self.node.raft.prs().get(message.from).is_some();
        if let Some(message) = wire::decode(message).filter(|_| is_ours) {
            let _ = self.node.step(message);
        }
    }

    /// Lets one [`TICK`] pass.
    pub fn tick(&mut self) {
        self.node.tick();
    }

    /// Writes, sends and applies until nothing is left to do. After an error the replica must not be used.
    pub fn advance(&mut self, send: &mut dyn FnMut(RaftMessage)) -> Result<()> {
        while self.node.has_ready() {
            let mut ready = self.node.ready();
            // A leader's appends travel while it writes them itself.
            let mut sent_snapshots = transmit(ready.take_messages(), send);
            let entries = ready.take_entries();
            if !ready.snapshot().is_empty() {
                let snapshot = wire::encode_snapshot(ready.snapshot());
                self.catalog = decode(snapshot.catalog.clone())?;
                self.applied = (snapshot.index, snapshot.term);
                self.node.mut_store().restore(snapshot);
                self.node.mut_store().append(entries);
                self.journal.replace(&self.whole_log())?;
            } else if ready.must_sync() {
                self.journal.append(&self.write_of(None, &entries))?;
                self.node.mut_store().append(entries);
            }
            sent_snapshots.extend(transmit(ready.take_persisted_messages(), send));
            self.apply(ready.take_committed_entries())?;
            let mut rest = self.node.advance(ready);
            sent_snapshots.extend(transmit(rest.take_messages(), send));
            self.apply(rest.take_committed_entries())?;
            self.node.advance_apply();
            for voter in sent_snapshots {
                // If it was lost, the voter rejects the next append and is sent another.
                self.node.report_snapshot(voter, SnapshotStatus::Finish);
            }
        }
        if self.journal.is_due() && self.applied.0 > self.node.store().latest_snapshot().index {
            self.compact()?;
        }
        Ok(())
    }

    /// All that the journal adds up to.
    pub fn whole_log(&self) -> LogWrite {
        let store = self.node.store();
        self.write_of(Some(store.latest_snapshot().clone()), store.since_snapshot())
    }

    fn write_of(&self, snapshot: Option<RaftSnapshot>, entries: &[Entry]) -> LogWrite {
        let HardState { term, vote, commit, .. } = self.node.raft.hard_state();
        let entries = entries.iter().map(wire::encode_entry).collect();
        LogWrite { driver: self.node.raft.id, term, vote, commit, snapshot, entries }
    }

    fn apply(&mut self, entries: Vec<Entry>) -> Result<()> {
        for entry in entries {
            catalog::apply(&mut self.catalog, decode(entry.data)?);
            self.applied = (entry.index, entry.term);
        }
        Ok(())
    }

    fn compact(&mut self) -> Result<()> {
        let (index, term) = self.applied;
        let voters = self.node.store().latest_snapshot().voters.clone();
        let catalog = Bytes::from(self.catalog.encode_to_vec());
        // Decoded bytes point into the entry or the snapshot that they came from. This lets the old ones go.
        self.catalog = decode(catalog.clone())?;
        self.node.mut_store().compact(RaftSnapshot { term, index, voters, catalog });
        self.journal.replace(&self.whole_log())
    }
}

/// Sends messages, and tells which voters were sent a snapshot.
fn transmit(messages: Vec<Message>, send: &mut dyn FnMut(RaftMessage)) -> Vec<u64> {
    let snapshots = messages.iter().filter(|it| it.msg_type == MessageType::MsgSnapshot).map(|it| it.to).collect();
    messages.into_iter().map(wire::encode).for_each(send);
    snapshots
}

fn decode<M: prost::Message + Default>(bytes: Bytes) -> Result<M> {
    M::decode(bytes).map_err(|error| Error::failed(format_args!("an entry of the log is damaged: {error}")))
}
