//! Rows on their way to an operator.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::Int64Type;
use tidewheel_checkpoint::rows;
use tidewheel_error::{Error, Result};
use tidewheel_keys::{KeyCodec, Keys};
use tidewheel_plan::physical::OperatorInput;
use tidewheel_proto::ShuffleBlock;

use crate::columns;
use crate::memory::column_bytes;

/// The codec of an input's keys.
pub(crate) fn key_codec(input: &OperatorInput) -> KeyCodec {
    KeyCodec::new(&input.key_schema.fields().iter().map(|field| field.data_type().clone()).collect::<Vec<_>>())
}

/// A few thousand rows of one of an operator's inputs.
#[derive(Debug)]
pub(crate) struct Block {
    /// Which input.
    pub input: usize,
    /// Whether `columns` are partial aggregates, in place of the input's columns.
    pub partial: bool,
    pub keys: Keys,
    /// Each row's time, or [`NO_TIME`](crate::time::NO_TIME). For a window it is the start of the row's pane.
    pub times: Vec<i64>,
    pub columns: Vec<ArrayRef>,
}

impl Block {
    pub(crate) fn len(&self) -> usize {
        self.keys.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.keys.bytes() + size_of_val(&self.times[..]) + column_bytes(&self.columns)
    }

    /// These rows.
    pub(crate) fn take(&self, rows: &[u32]) -> Result<Self> {
        let (keys, times) = (self.keys.take(rows), columns::pick(&self.times, rows));
        Ok(Self { keys, times, columns: columns::take(&self.columns, rows)?, ..*self })
    }

    /// These rows, which are in order and distinct. It costs nothing if they are all of them.
    pub(crate) fn keep(self, rows: &[u32]) -> Result<Self> {
        if rows.len() == self.len() { Ok(self) } else { self.take(rows) }
    }

    pub(crate) fn encode(self, partition: usize) -> Result<ShuffleBlock> {
        let head: [ArrayRef; 2] = [Arc::new(self.keys.to_array()?), Arc::new(Int64Array::from(self.times))];
        let batch = RecordBatch::try_from_iter(head.into_iter().chain(self.columns).map(|column| ("", column)))?;
        let rows = rows::encode(&batch.schema(), &[batch])?.into();
        Ok(ShuffleBlock { partition: partition as u32, input: self.input as u32, partial: self.partial, rows })
    }

    pub(crate) fn decode(encoded: ShuffleBlock) -> Result<Self> {
        let batches = rows::decode(encoded.rows)?;
        if let [batch] = &batches[..]
            && let [keys, times, columns @ ..] = batch.columns()
            && let (Some(keys), Some(times)) = (keys.as_binary_opt(), times.as_primitive_opt::<Int64Type>())
        {
            let (keys, times) = (Keys::from_array(keys), times.values().to_vec());
            return Ok(Self {
                input: encoded.input as usize,
                partial: encoded.partial,
                keys,
                times,
                columns: columns.to_vec(),
            });
        }
        Err(Error::internal("a shuffled block has no keys or times"))
    }
}

/// Blocks of one kind, waiting to be joined into one.
#[derive(Default)]
pub(crate) struct Pile {
    blocks: Vec<Block>,
    rows: usize,
    bytes: usize,
}

impl Pile {
    pub(crate) fn push(&mut self, block: Block) {
        self.rows += block.len();
        self.bytes += block.bytes();
        self.blocks.push(block);
    }

    pub(crate) fn rows(&self) -> usize {
        self.rows
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether `block` is of the same kind as those here.
    pub(crate) fn fits(&self, block: &Block) -> bool {
        self.blocks.first().is_none_or(|first| first.partial == block.partial)
    }

    /// All of the rows, in order, if there are any.
    pub(crate) fn take(&mut self) -> Result<Option<Block>> {
        let mut blocks = std::mem::take(self).blocks;
        if blocks.len() < 2 {
            return Ok(blocks.pop());
        }
        Ok(Some(Block {
            keys: Keys::concat(blocks.iter().map(|block| &block.keys)),
            times: blocks.iter().flat_map(|block| &block.times).copied().collect(),
            columns: columns::concat(&blocks.iter().map(|block| &block.columns[..]).collect::<Vec<_>>())?,
            ..blocks[0]
        }))
    }
}
