//! Sends each batch exactly once, though a transaction cannot be resumed after a crash.
//!
//! A batch's rows and a *marker* with its id go in one transaction, so the marker is visible if and only if the
//! rows are. Whenever the outcome of a transaction is in doubt, the publisher starts over: it fences all earlier
//! producers, which settles their transactions for good, and only then reads the marker.

use arrow::array::RecordBatch;
use tidewheel_error::Result;
use tidewheel_proto::{Attempt, BatchId};

use crate::{CommittedOutput, Publisher, StagedRows};

/// What the protocol needs of Kafka, for one transactional id.
pub(super) trait Broker: Send {
    /// Makes a producer. From then on no earlier one can commit, and what they left open is aborted.
    fn fence(&self) -> Result<Box<dyn Transactor>>;

    /// The batch in the last committed marker.
    fn last_marker(&self) -> Result<Option<BatchId>>;
}

/// A transactional producer. After any error, what it did is unknown.
pub(super) trait Transactor: Send {
    fn begin(&mut self) -> Result<()>;

    fn send(&mut self, rows: &RecordBatch) -> Result<()>;

    fn mark(&mut self, batch: BatchId) -> Result<()>;

    fn commit(&mut self) -> Result<()>;

    /// Tries to end the open transaction, so that readers do not have to wait for it to time out.
    fn abort(&mut self);
}

/// A producer that has had no error, and the last batch that is known to be in Kafka.
struct Session {
    transactor: Box<dyn Transactor>,
    published: Option<BatchId>,
}

impl Session {
    fn open(broker: &dyn Broker) -> Result<Self> {
        let transactor = broker.fence()?;
        Ok(Self { transactor, published: broker.last_marker()? })
    }

    fn send(&mut self, staged: &StagedRows, output: CommittedOutput<'_>) -> Result<()> {
        self.transactor.begin()?;
        staged.read(output.receipts, &mut |rows| self.transactor.send(&rows))?;
        self.transactor.mark(output.batch)?;
        self.transactor.commit()?;
        self.published = Some(output.batch);
        Ok(())
    }
}

pub(super) struct ExactlyOnce {
    broker: Box<dyn Broker>,
    staged: StagedRows,
    session: Option<Session>,
}

impl ExactlyOnce {
    pub(super) fn start(broker: Box<dyn Broker>, staged: StagedRows) -> Result<Self> {
        Ok(Self { session: Some(Session::open(&*broker)?), broker, staged })
    }
}

impl Publisher for ExactlyOnce {
    fn publish(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        if output.receipts.iter().all(|receipt| receipt.is_empty()) {
            return Ok(());
        }
        let mut session = self.session.take().map_or_else(|| Session::open(&*self.broker), Ok)?;
        if session.published < Some(output.batch) {
            session.send(&self.staged, output).inspect_err(|_| session.transactor.abort())?;
        }
        self.session = Some(session);
        Ok(())
    }

    fn forget(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        self.staged.forget(output.receipts)
    }

    fn discard_stale(&mut self, current: Attempt) -> Result<()> {
        self.staged.discard_stale(current)
    }
}
