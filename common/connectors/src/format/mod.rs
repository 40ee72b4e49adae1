//! What files hold. A format turns bytes into rows and back, and knows nothing of folders or batches.

mod compression;
mod input;
mod lines;
mod parquet;

use std::fmt::Debug;
use std::io::Write;
use std::ops::Range;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use tidewheel_error::Result;
use tidewheel_functions::Session;
use tidewheel_job::Options;

pub(crate) use self::compression::{Compression, Compressor};
pub(crate) use self::input::InputFile;
use crate::SplitOutput;

/// How much of a file in a text format makes one task.
pub(crate) const TEXT_SPLIT_BYTES: u64 = 4 << 20;

/// The range of a file that is not split.
pub(crate) const WHOLE_FILE: Range<u64> = 0..u64::MAX;

/// Every format of files.
pub(crate) const FORMATS: &[FileFormat] = &[lines::TEXT, lines::CSV, lines::JSON, parquet::FORMAT];

/// A format of files, before any options.
#[derive(Debug)]
pub(crate) struct FileFormat {
    /// Its name in a job file.
    pub name: &'static str,
    /// How the names of the files that it writes end, without the dot.
    pub suffix: &'static str,
    /// Whether it compresses its own contents. If not, the `compression` option wraps the whole file.
    pub compresses_itself: bool,
    /// The options that `read` knows.
    pub read_options: &'static [&'static [&'static str]],
    /// The options that `write` knows.
    pub write_options: &'static [&'static [&'static str]],
    /// Checks the options for reading.
    pub read: fn(&Options, &Session) -> Result<Box<dyn ReadFormat>>,
    /// Checks the options for writing, and that the format can hold these columns.
    pub write: fn(&Options, &SchemaRef, &Session) -> Result<Box<dyn WriteFormat>>,
}

/// A format with its options for reading.
pub(crate) trait ReadFormat: Debug + Send + Sync {
    /// How many bytes make one task, or `None` if a file can only be read from its start.
    fn split_bytes(&self) -> Option<u64>;

    /// Whether a file that is cut after any line is still a whole file.
    fn is_line_by_line(&self) -> bool {
        self.split_bytes().is_some()
    }

    /// The columns, if they do not depend on the data and so need not be declared.
    fn fixed_schema(&self) -> Option<SchemaRef> {
        None
    }

    /// Infers the columns. There is at least one file, and none is empty.
    fn infer_schema(&self, files: &[InputFile]) -> Result<SchemaRef>;

    /// Prepares to read files that hold `schema`, and to give only `columns`, in that order. It refuses a
    /// schema that the format cannot hold.
    fn decoder(&self, schema: &SchemaRef, columns: &[usize]) -> Result<Box<dyn FileDecoder>>;
}

/// Reads the files of one source. All threads share it, for as long as the query runs.
pub(crate) trait FileDecoder: Send + Sync {
    /// Reads the records that belong to this range of bytes. Ranges that tile a file give each of its
    /// records once, and a file that is not split comes as [`WHOLE_FILE`]. An error names the file.
    /// It is a refusal if the fault is in the schema or the options, which `ignoreCorruptFiles` does not excuse.
    fn read(&self, file: &InputFile, range: Range<u64>, out: &mut dyn SplitOutput) -> Result<()>;
}

/// A format with its options for writing, and the columns.
pub(crate) trait WriteFormat: Debug + Send + Sync {
    /// Starts a file, which will get at least one row.
    fn encoder(&self) -> Result<Box<dyn FileEncoder>>;
}

/// Writes one file. Every call gets the same `out`.
pub(crate) trait FileEncoder: Send {
    /// Adds rows.
    fn write(&mut self, rows: &RecordBatch, out: &mut dyn Write) -> Result<()>;

    /// How much memory it holds for rows that it has not yet passed on.
    fn held_bytes(&self) -> usize {
        0
    }

    /// Passes on what it holds, and ends the file.
    fn finish(self: Box<Self>, _out: &mut dyn Write) -> Result<()> {
        Ok(())
    }
}
