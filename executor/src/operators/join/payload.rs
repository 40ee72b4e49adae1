//! The columns of the rows that a join holds, kept in the chunks that they came in.

use arrow::array::{ArrayRef, RecordBatch, new_empty_array};
use arrow::compute::interleave;
use arrow::datatypes::Schema;
use tidewheel_checkpoint::rows::compact;
use tidewheel_error::Result;

use crate::memory::column_bytes;

/// Where a row's columns are.
#[derive(Clone, Copy, Debug)]
pub(super) struct Address {
    pub chunk: u32,
    pub offset: u32,
}

#[derive(Default)]
struct Chunk {
    columns: Vec<ArrayRef>,
    rows: u32,
    /// The chunk is freed when this reaches zero.
    live: u32,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Payload {
    chunks: Vec<Chunk>,
    free: Vec<u32>,
    /// The rows of all chunks, the evicted ones included.
    pub held: usize,
    pub bytes: usize,
}

impl Payload {
    /// Keeps some rows. Returns their chunk, and their columns as they are kept.
    pub(super) fn push(&mut self, batch: &RecordBatch) -> Result<(u32, Vec<ArrayRef>)> {
        let (columns, rows) = (compact(batch)?.columns().to_vec(), batch.num_rows() as u32);
        let chunk =
            Chunk { bytes: column_bytes(&columns) + size_of::<Chunk>(), columns: columns.clone(), rows, live: rows };
        self.held += batch.num_rows();
        self.bytes += chunk.bytes;
        let position = self.free.pop().unwrap_or(self.chunks.len() as u32);
        match self.chunks.get_mut(position as usize) {
            Some(unused) => *unused = chunk,
            None => self.chunks.push(chunk),
        }
        Ok((position, columns))
    }

    #[inline]
    pub(super) fn release(&mut self, address: Address) {
        let chunk = &mut self.chunks[address.chunk as usize];
        chunk.live -= 1;
        if chunk.live == 0 {
            let chunk = std::mem::take(chunk);
            self.held -= chunk.rows as usize;
            self.bytes -= chunk.bytes;
            self.free.push(address.chunk);
        }
    }

    /// The columns of these rows. It looks only at the chunks that they are in.
    pub(super) fn gather(&self, schema: &Schema, addresses: &[Address]) -> Result<Vec<ArrayRef>> {
        let mut used: Vec<u32> = addresses.iter().map(|address| address.chunk).collect();
        used.dedup();
        used.sort_unstable();
        used.dedup();
        let locate =
            |address: &Address| (used.partition_point(|&chunk| chunk < address.chunk), address.offset as usize);
        let positions: Vec<(usize, usize)> = addresses.iter().map(locate).collect();
        let column = |index: usize| {
            let arrays: Vec<_> =
                used.iter().map(|&chunk| self.chunks[chunk as usize].columns[index].as_ref()).collect();
            if arrays.is_empty() {
                Ok(new_empty_array(schema.field(index).data_type()))
            } else {
                interleave(&arrays, &positions)
            }
        };
        Ok((0..schema.fields().len()).map(column).collect::<Result<_, _>>()?)
    }
}
