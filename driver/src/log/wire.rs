//! Between the types of raft-rs and our own.

use raft::eraftpb::{ConfState, Entry, Message, MessageType, Snapshot};
use tidewheel_proto::{RaftEntry, RaftMessage, RaftSnapshot};

/// What drivers of one group send each other. Anything else is dropped on arrival.
const KINDS: [MessageType; 9] = [
    MessageType::MsgAppend,
    MessageType::MsgAppendResponse,
    MessageType::MsgRequestVote,
    MessageType::MsgRequestVoteResponse,
    MessageType::MsgSnapshot,
    MessageType::MsgHeartbeat,
    MessageType::MsgHeartbeatResponse,
    MessageType::MsgRequestPreVote,
    MessageType::MsgRequestPreVoteResponse,
];

pub(super) fn encode(message: Message) -> RaftMessage {
    RaftMessage {
        kind: message.msg_type as i32,
        to: message.to,
        from: message.from,
        term: message.term,
        log_term: message.log_term,
        index: message.index,
        entries: message.entries.iter().map(encode_entry).collect(),
        commit: message.commit,
        commit_term: message.commit_term,
        snapshot: message.snapshot.as_ref().map(encode_snapshot),
        reject: message.reject,
        reject_hint: message.reject_hint,
        context: message.context,
    }
}

pub(super) fn decode(message: RaftMessage) -> Option<Message> {
    Some(Message {
        msg_type: KINDS.into_iter().find(|&kind| kind as i32 == message.kind)?,
        to: message.to,
        from: message.from,
        term: message.term,
        log_term: message.log_term,
        index: message.index,
        entries: message.entries.into_iter().map(decode_entry).collect(),
        commit: message.commit,
        commit_term: message.commit_term,
        snapshot: message.snapshot.as_ref().map(decode_snapshot).into(),
        reject: message.reject,
        reject_hint: message.reject_hint,
        context: message.context,
        ..Message::default()
    })
}

pub(super) fn encode_entry(entry: &Entry) -> RaftEntry {
    RaftEntry { term: entry.term, index: entry.index, record: entry.data.clone() }
}

pub(super) fn decode_entry(entry: RaftEntry) -> Entry {
    Entry { term: entry.term, index: entry.index, data: entry.record, ..Entry::default() }
}

pub(super) fn encode_snapshot(snapshot: &Snapshot) -> RaftSnapshot {
    let metadata = snapshot.get_metadata();
    let voters = metadata.get_conf_state().voters.clone();
    RaftSnapshot { term: metadata.term, index: metadata.index, voters, catalog: snapshot.data.clone() }
}

pub(super) fn decode_snapshot(snapshot: &RaftSnapshot) -> Snapshot {
    let mut decoded = Snapshot { data: snapshot.catalog.clone(), ..Snapshot::default() };
    let metadata = decoded.mut_metadata();
    (metadata.term, metadata.index) = (snapshot.term, snapshot.index);
    metadata.set_conf_state(voters(snapshot));
    decoded
}

pub(super) fn voters(snapshot: &RaftSnapshot) -> ConfState {
    ConfState { voters: snapshot.voters.clone(), ..ConfState::default() }
}
