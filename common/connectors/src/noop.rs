//! A sink that drops its rows, for measuring a query.

use std::sync::Arc;

use arrow::array::RecordBatch;
use tidewheel_error::Result;
use tidewheel_proto::BatchId;

use crate::{CommittedOutput, ConnectorContext, Publisher, Sink, SinkRequest, SinkWriter};

#[derive(Debug)]
struct Noop;

pub(crate) fn sink(request: &SinkRequest<'_>) -> Result<Arc<dyn Sink>> {
    request.spec.options.check_names(&[])?;
    Ok(Arc::new(Noop))
}

impl Sink for Noop {
    fn publisher(&self, _context: &ConnectorContext) -> Result<Box<dyn Publisher>> {
        Ok(Box::new(Noop))
    }

    fn writer(&self, _context: &ConnectorContext, _batch: BatchId, _part: u64) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(Noop))
    }
}

impl SinkWriter for Noop {
    fn write(&mut self, _rows: &RecordBatch) -> Result<()> {
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }
}

impl Publisher for Noop {
    fn publish(&mut self, _output: CommittedOutput<'_>) -> Result<()> {
        Ok(())
    }
}
