//! The replicated log.
//!
//! A [`Replica`] is one driver's part of a raft group. It has no clock and no network: it is stepped, writes to
//! a [`Journal`], and says what to send. [`Log`] shares one between threads. It has no thread of its own:
//! whoever brings work drives the replica, so with one voter a record is written, synced and applied on the
//! thread that appends it.

mod entries;
mod journal;
mod object_journal;
mod recall;
mod replica;
mod sled_journal;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::atomic::{AtomicUsize, Ordering};

pub(crate) use journal::Journal;
#[cfg(test)]
pub(crate) use journal::merge;
pub(crate) use object_journal::ObjectJournal;
use parking_lot::{Condvar, Mutex};
pub(crate) use recall::recall;
pub(crate) use replica::{Replica, Role, TICK, founding_write, replay};
pub(crate) use sled_journal::SledJournal;
use tidewheel_error::{Error, Result};
use tidewheel_proto::{LogRecord, RaftMessage};
use tokio::sync::watch;

/// A replica that threads share.
pub(crate) struct Log {
    replica: Mutex<Replica>,
    advanced: Condvar,
    /// Appends that are waiting for the lock. While there are any, the write is left to the last of them.
    queued: AtomicUsize,
    send: Box<dyn Fn(RaftMessage) + Send + Sync>,
    standing: watch::Sender<Standing>,
}

/// Where a log stands, for those who must not wait for its lock.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Standing {
    pub role: Role,
    /// Once a write has failed, what is on the disk is unknown, so the log takes no more.
    pub broken: Option<Error>,
}

impl Standing {
    /// Fails unless records of this term can still be appended.
    pub fn check(&self, term: u64) -> Result<()> {
        match &self.broken {
            Some(error) => Err(error.clone()),
            None if self.role.leading() == Some(term) => Ok(()),
            None => Err(Error::transient("this driver is no longer the leader")),
        }
    }
}

impl Log {
    /// Shares `replica`, whose messages go to `send`. That must not block, and may drop them.
    pub fn new(replica: Replica, send: impl Fn(RaftMessage) + Send + Sync + 'static) -> Result<Self> {
        let log = Self {
            replica: Mutex::new(replica),
            advanced: Condvar::new(),
            queued: AtomicUsize::new(0),
            send: Box::new(send),
            standing: watch::Sender::default(),
        };
        log.drive(|_| {})?;
        Ok(log)
    }

    /// Returns once a majority holds the record and it is applied here. After an error it may still commit.
    pub fn append(&self, term: u64, record: &LogRecord) -> Result<()> {
        self.queued.fetch_add(1, Ordering::SeqCst);
        let mut replica = self.replica.lock();
        let is_last = self.queued.fetch_sub(1, Ordering::SeqCst) == 1;
        let proposed = replica.propose(term, record);
        if is_last {
            self.advance(&mut replica, |_| {})?;
        }
        let index = proposed?;
        loop {
            self.standing.borrow().check(term)?;
            if replica.applied() >= index {
                return Ok(());
            }
            self.advanced.wait(&mut replica);
        }
    }

    /// Gives the replica messages or a tick, and does all that follows from them.
    pub fn drive(&self, step: impl FnOnce(&mut Replica)) -> Result<()> {
        self.advance(&mut self.replica.lock(), step)
    }

    /// Looks at the replica. This waits for any write that is under way.
    pub fn read<T>(&self, look: impl FnOnce(&Replica) -> T) -> T {
        look(&self.replica.lock())
    }

    /// Where it stands now.
    pub fn standing(&self) -> Standing {
        self.standing.borrow().clone()
    }

    /// Follows where it stands.
    pub fn watch(&self) -> watch::Receiver<Standing> {
        self.standing.subscribe()
    }

    /// Takes no more records, and frees those who wait.
    pub fn close(&self) {
        let _replica = self.replica.lock();
        self.standing.send_modify(|standing| {
            standing.broken.get_or_insert_with(|| Error::transient("the driver is shutting down"));
        });
        self.advanced.notify_all();
    }

    fn advance(&self, replica: &mut Replica, step: impl FnOnce(&mut Replica)) -> Result<()> {
        if let Some(error) = &self.standing.borrow().broken {
            return Err(error.clone());
        }
        let result = Error::catch_panic("the log", || {
            step(replica);
            replica.advance(&mut |message| (self.send)(message))
        });
        let now = Standing { role: replica.role(), broken: result.clone().err() };
        self.standing.send_if_modified(|standing| std::mem::replace(standing, now.clone()) != now);
        self.advanced.notify_all();
        result
    }
}
