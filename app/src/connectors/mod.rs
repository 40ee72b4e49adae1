//! What a source, a receiver or a sink of your own implements: the traits that the built-in ones do.
//!
//! - Input that can be read again, such as a log with offsets, is a [`Source`]. Add it with [`Tidewheel::source`].
//! - Input that cannot, such as a socket, needs only a [`Receiver`]. Add it with [`Tidewheel::receiver`].
//! - A destination that takes each batch exactly once is a [`Sink`]. Add it with [`Tidewheel::sink`].
//!   [`StagedRows`] does the executors' half for one that is written to from the driver.

pub(crate) mod foreach;
mod guard;
pub(crate) mod queue;

use std::sync::Arc;

use tidewheel_connectors::ReceiverSource;
pub use tidewheel_connectors::{
    Admission, Backlog, CommittedOutput, ConnectorContext, Inbox, Malformed, Publisher, Receiver, Sink, SinkRequest,
    SinkWriter, Source, SourcePlanner, SourceReader, SourceRequest, Split, SplitOutput, StagedRows, Wake,
};
pub use tidewheel_functions::types::parse_schema;
pub use tidewheel_job::{ConnectorSpec, Options};
pub use tidewheel_proto::{Attempt, BatchId};
pub use tidewheel_storage::Location;

use self::guard::Guarded;
use crate::user_code::UserCode;
use crate::{Outcome, Tidewheel};

impl Tidewheel {
    /// Adds a source format. `make` gets what the job says of the source. It runs in every process and under
    /// `explain`, so it only checks options, and connects to nothing.
    #[must_use]
    pub fn source<S: Source + 'static>(
        mut self,
        format: &str,
        make: impl Fn(&SourceRequest<'_>) -> Outcome<S> + Send + Sync + 'static,
    ) -> Self {
        let code = UserCode::new("source", format);
        self.extensions
            .connectors
            .register_source(format, move |request| Ok(Arc::new(Guarded::new(&code, code.call(|| make(request))?))));
        self
    }

    /// Adds a source format whose rows a [`Receiver`] hands over. [`Inbox::store`] returns once they are durable,
    /// which is the time to acknowledge them to their sender. `make` is as for [`source`](Self::source).
    #[must_use]
    pub fn receiver<R: Receiver>(
        self,
        format: &str,
        make: impl Fn(&SourceRequest<'_>) -> Outcome<R> + Send + Sync + 'static,
    ) -> Self {
        self.source(format, move |request| Ok(ReceiverSource::new(make(request)?)))
    }

    /// Adds a sink format. `make` is as for [`source`](Self::source).
    #[must_use]
    pub fn sink<S: Sink + 'static>(
        mut self,
        format: &str,
        make: impl Fn(&SinkRequest<'_>) -> Outcome<S> + Send + Sync + 'static,
    ) -> Self {
        let code = UserCode::new("sink", format);
        self.extensions
            .connectors
            .register_sink(format, move |request| Ok(Arc::new(Guarded::new(&code, code.call(|| make(request))?))));
        self
    }
}
