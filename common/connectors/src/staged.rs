//! Output that waits in the checkpoint until the driver delivers it.

use std::io::Write;

use arrow::array::RecordBatch;
use bytes::Bytes;
use prost::Message;
use tidewheel_checkpoint::envelope::Format;
use tidewheel_checkpoint::rows;
use tidewheel_error::{Error, Result};
use tidewheel_proto::{Attempt, BatchId};
use tidewheel_storage::Location;

use crate::{ConnectorContext, SinkWriter, versioned};

/// Rows that take no more than this travel in the receipt, and cost no file and no sync of their own.
const MAX_INLINE_BYTES: usize = 32 << 10;

/// A writer starts a new file once it holds this much, which bounds its memory and the publisher's.
const FILE_BYTES: usize = 8 << 20;

const FORMAT: Format = Format { magic: *b"TWSR", version: 1, what: "file of staged rows" };

#[derive(Clone, PartialEq, Message)]
struct Chunks {
    /// Each is a batch of rows in Arrow's IPC format.
    #[prost(bytes = "bytes", repeated, tag = "1")]
    encoded: Vec<Bytes>,
}

#[derive(Clone, PartialEq, Message)]
struct Receipt {
    /// The files are named `{stem}-0`, `{stem}-1` and so on.
    #[prost(string, tag = "1")]
    stem: String,
    #[prost(uint32, tag = "2")]
    files: u32,
    /// The rows that follow those in the files.
    #[prost(message, required, tag = "3")]
    inline: Chunks,
}

/// Both halves of staging, for a sink whose [`Publisher`](crate::Publisher) delivers the rows itself.
#[derive(Clone, Debug)]
pub struct StagedRows {
    folder: Location,
    attempt: Attempt,
}

impl StagedRows {
    /// Uses the sink's folder in the checkpoint.
    pub fn new(context: &ConnectorContext) -> Self {
        Self { folder: context.folder.join("staged"), attempt: context.attempt }
    }

    /// What [`Sink::writer`](crate::Sink::writer) returns.
    pub fn writer(self, batch: BatchId, part: u64) -> Box<dyn SinkWriter> {
        let receipt = Receipt { stem: format!("{}-{batch}-{part}", self.attempt), ..Receipt::default() };
        Box::new(Writer { folder: self.folder, receipt, held_bytes: 0 })
    }

    /// Hands over the rows of these receipts in bounded memory. Their order and grouping never change.
    pub fn read(&self, receipts: &[&[u8]], each: &mut dyn FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let mut hand_over = |chunks: Chunks| {
            chunks.encoded.into_iter().try_for_each(|chunk| rows::decode(chunk)?.into_iter().try_for_each(&mut *each))
        };
        for receipt in receipts {
            let receipt = Receipt::open(receipt)?;
            for index in 0..receipt.files {
                let file = receipt.file(&self.folder, index);
                let contents = FORMAT.open(file.read()?, &file)?;
                hand_over(Chunks::decode(contents).map_err(|error| Error::failed(error).at(&file))?)?;
            }
            hand_over(receipt.inline)?;
        }
        Ok(())
    }

    /// All the rows of these receipts at once.
    pub fn read_all(&self, receipts: &[&[u8]]) -> Result<Vec<RecordBatch>> {
        let mut all = Vec::new();
        self.read(receipts, &mut |rows| {
            all.push(rows);
            Ok(())
        })?;
        Ok(all)
    }

    /// What [`Publisher::forget`](crate::Publisher::forget) does.
    pub fn forget(&self, receipts: &[&[u8]]) -> Result<()> {
        receipts.iter().try_for_each(|receipt| {
            let receipt = Receipt::open(receipt)?;
            (0..receipt.files).try_for_each(|index| receipt.file(&self.folder, index).delete())
        })
    }

    /// What [`Publisher::discard_stale`](crate::Publisher::discard_stale) does.
    pub fn discard_stale(&self, current: Attempt) -> Result<()> {
        discard_before(&self.folder, current)
    }
}

/// The attempt that made something whose name starts with an attempt and a dash.
pub(crate) fn attempt_of(name: &str) -> Option<Attempt> {
    name.split_once('-')?.0.parse().ok()
}

/// Deletes the files in `folder` that attempts before `current` made.
pub(crate) fn discard_before(folder: &Location, current: Attempt) -> Result<()> {
    let stale = folder.list_where(&mut |name| attempt_of(name).is_some_and(|attempt| attempt < current))?;
    stale.iter().try_for_each(|entry| folder.join(&entry.name).delete())
}

impl Receipt {
    fn open(bytes: &[u8]) -> Result<Self> {
        versioned::decode(bytes, "a receipt for staged rows")
    }

    fn file(&self, folder: &Location, index: u32) -> Location {
        folder.join(format!("{}-{index}", self.stem))
    }
}

struct Writer {
    folder: Location,
    receipt: Receipt,
    /// The size of `receipt.inline`.
    held_bytes: usize,
}

impl Writer {
    fn spill(&mut self) -> Result<()> {
        let mut file = self.receipt.file(&self.folder, self.receipt.files).create()?;
        file.write_all(&FORMAT.seal(&std::mem::take(&mut self.receipt.inline).encode_to_vec()))?;
        self.receipt.files += 1;
        self.held_bytes = 0;
        file.finish_contents()
    }
}

impl SinkWriter for Writer {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let encoded = rows::encode(batch.schema_ref(), std::slice::from_ref(batch))?;
        self.held_bytes += encoded.len();
        self.receipt.inline.encoded.push(encoded.into());
        if self.held_bytes >= FILE_BYTES { self.spill() } else { Ok(()) }
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<u8>> {
        if self.held_bytes > MAX_INLINE_BYTES {
            self.spill()?;
        }
        if self.receipt.files > 0 {
            self.folder.sync_folder()?;
        }
        Ok(versioned::encode(&self.receipt))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Int64Array};
    use tidewheel_error::ErrorKind;

    use super::*;
    use crate::testing::{Site, assert_fails};

    fn stage(site: &Site, term: u64, sizes: &[i64]) -> (Vec<RecordBatch>, Vec<u8>) {
        let numbers = |&count: &i64| Arc::new(Int64Array::from_iter_values(0..count)) as ArrayRef;
        let chunks: Vec<_> =
            sizes.iter().map(|size| RecordBatch::try_from_iter([("n", numbers(size))]).unwrap()).collect();
        let mut writer = StagedRows::new(&site.context(term)).writer(BatchId(0), 0);
        chunks.iter().for_each(|rows| writer.write(rows).unwrap());
        (chunks, writer.finish().unwrap())
    }

    #[test]
    fn rows_come_back_in_order_and_only_many_take_files() {
        for (sizes, files) in [(&[5, 7][..], 0), (&[5, 9000], 1), (&[1_100_000, 9000], 2), (&[1_100_000, 3], 1)] {
            let site = Site::new();
            let (chunks, receipt) = stage(&site, 1, sizes);
            let staged = StagedRows::new(&site.context(2));
            assert!(receipt.len() < 64 << 10 && staged.read_all(&[&receipt]).unwrap() == chunks);
            assert_eq!(site.files("checkpoint").len(), files);
            staged.forget(&[&receipt]).unwrap();
            assert!(site.files("checkpoint").is_empty());
        }
    }

    #[test]
    fn stale_files_go_and_a_damaged_one_is_named() {
        let site = Site::new();
        let (_, (_, receipt)) = (stage(&site, 9, &[9000]), stage(&site, 10, &[9000]));
        let staged = StagedRows::new(&site.context(10));
        staged.discard_stale(site.context(10).attempt).unwrap();
        assert_eq!(site.files("checkpoint"), ["staged/t10a0-0-0-0"]);
        site.write("checkpoint/staged/t10a0-0-0-0", 0, [0; 100]);
        assert_fails(staged.read_all(&[&receipt]), ErrorKind::Failed, &["t10a0-0-0-0 is damaged"]);
    }
}
