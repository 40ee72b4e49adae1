//! The file that holds received rows.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use prost::Message;
use tidewheel_checkpoint::envelope::Format;
use tidewheel_checkpoint::rows;
use tidewheel_error::{Context, Error, Result};
use tidewheel_storage::Location;

use crate::service::batch_of;
use crate::{CHUNK_ROWS, Malformed, Split, SplitOutput};

const FORMAT: Format = Format { magic: *b"TWRB", version: 1, what: "block of received rows" };

/// Rows that arrived together.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Block {
    /// In Arrow's IPC format.
    #[prost(bytes = "bytes", tag = "1")]
    rows: Bytes,
    #[prost(uint64, tag = "2")]
    pub(super) row_count: u64,
    #[prost(message, repeated, tag = "3")]
    pub(super) malformed: Vec<BadRecord>,
    /// The hashes of its deliveries' keys, end to end.
    #[prost(bytes = "vec", tag = "4")]
    pub(super) keys: Vec<u8>,
    /// The attempt that wrote it, so that two writers' blocks are never equal.
    #[prost(string, tag = "5")]
    pub(super) writer: String,
}

/// A [`Malformed`] that waits for its batch.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct BadRecord {
    #[prost(bytes = "vec", tag = "1")]
    pub(super) raw: Vec<u8>,
    #[prost(string, tag = "2")]
    pub(super) position: String,
    #[prost(string, tag = "3")]
    pub(super) reason: String,
}

impl Block {
    pub(crate) fn new(batch: &RecordBatch) -> Result<Self> {
        let rows = rows::encode(batch.schema_ref(), std::slice::from_ref(batch))?.into();
        Ok(Self { rows, row_count: batch.num_rows() as u64, ..Self::default() })
    }

    pub(crate) fn seal(&self) -> Vec<u8> {
        FORMAT.seal(&self.encode_to_vec())
    }

    pub(super) fn open(sealed: Bytes, file: &Location) -> Result<Self> {
        Self::decode(FORMAT.open(sealed, file)?).map_err(|error| Error::failed(error).at(file))
    }
}

/// Reads these columns of these blocks.
pub(crate) fn split(files: Vec<Location>, schema: &SchemaRef) -> Box<dyn Split> {
    Box::new(BlockSplit { files, schema: schema.clone() })
}

struct BlockSplit {
    files: Vec<Location>,
    schema: SchemaRef,
}

impl BlockSplit {
    /// Columns go by name, since the job may have changed since the block was stored.
    fn project(&self, stored: &RecordBatch) -> Result<RecordBatch> {
        let columns = self.schema.fields().iter().map(|field| {
            let column = stored.column_by_name(field.name()).filter(|column| column.data_type() == field.data_type());
            column.cloned().ok_or_else(|| {
                Error::failed(format_args!(
                    "these rows were received before column `{}` was added or changed; run the job as it was until \
                     they are committed",
                    field.name()
                ))
            })
        });
        batch_of(&self.schema, columns.collect::<Result<_>>()?, stored.num_rows())
    }
}

impl Split for BlockSplit {
    fn read(self: Box<Self>, out: &mut dyn SplitOutput) -> Result<()> {
        for file in &self.files {
            let block = Block::open(file.read()?, file)?;
            for BadRecord { raw, position, reason } in &block.malformed {
                out.malformed(Malformed { raw, position, reason })?;
            }
            for stored in rows::decode(block.rows).at(|| file)? {
                let batch = self.project(&stored).at(|| file)?;
                for first in (0..batch.num_rows()).step_by(CHUNK_ROWS) {
                    out.rows(batch.slice(first, CHUNK_ROWS.min(batch.num_rows() - first)))?;
                }
            }
        }
        Ok(())
    }
}
