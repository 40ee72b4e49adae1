//! Cuts files into tasks, and reads them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array};
use arrow::compute::take;
use arrow::datatypes::{Schema, SchemaRef};
use parking_lot::Mutex;
use tidewheel_error::{Context, Error, ErrorKind, Result};
use tidewheel_storage::Location;

use super::dataset::{Dataset, same_name};
use super::metadata;
use super::stamp::FileStamp;
use crate::format::{Compression, FileDecoder, InputFile, TEXT_SPLIT_BYTES, WHOLE_FILE};
use crate::{Malformed, Split, SplitOutput};

/// The decoder for a file, and for each column that is read, its value if that is the same in every row.
type Prepared = (Arc<dyn FileDecoder>, Vec<Option<ArrayRef>>);

/// What opening a file costs, in bytes read. It bounds how many tiny files share a task.
const OPEN_COST_BYTES: u64 = 32 << 10;

/// Reads some columns of a dataset.
pub(super) struct Scan {
    dataset: Arc<Dataset>,
    columns: Vec<usize>,
    schema: SchemaRef,
    /// By the columns that a file's folders give it, which it therefore does not hold.
    decoders: Mutex<HashMap<Vec<usize>, Arc<dyn FileDecoder>>>,
}

impl Scan {
    pub(super) fn new(dataset: Arc<Dataset>, columns: &[usize]) -> Result<Arc<Self>> {
        let schema = Schema::new([&dataset.schema.fields()[..], &[metadata::field()]].concat());
        let schema = Arc::new(schema.project(columns)?);
        Ok(Arc::new(Self { dataset, columns: columns.to_vec(), schema, decoders: Mutex::default() }))
    }

    /// Tasks of about one size, in the order of the files. `is_replay` says that an earlier run listed them.
    pub(super) fn splits(
        self: &Arc<Self>,
        root: &Location,
        files: Vec<FileStamp>,
        is_replay: bool,
    ) -> Vec<Box<dyn Split>> {
        let split_bytes = self.dataset.format.split_bytes();
        let (mut tasks, mut room) = (Vec::<Vec<Piece>>::new(), 0);
        for stamp in files.into_iter().filter(|file| file.len > 0) {
            let location = root.join(&stamp.name);
            let step = split_bytes.filter(|_| Compression::is_plain(&location));
            let piece = |range| Piece { location: location.clone(), stamp: stamp.clone(), range };
            if let Some(step) = step.filter(|&step| stamp.len > step) {
                // The last range is open, for a file that has been replaced by a longer one.
                let range = |start| start..if start + step < stamp.len { start + step } else { WHOLE_FILE.end };
                tasks.extend((0..stamp.len).step_by(step as usize).map(|start| vec![piece(range(start))]));
                room = 0;
                continue;
            }
            let cost = stamp.len + OPEN_COST_BYTES;
            match tasks.last_mut() {
                Some(task) if cost <= room => task.push(piece(WHOLE_FILE)),
                _ => {
                    tasks.push(vec![piece(WHOLE_FILE)]);
                    room = split_bytes.unwrap_or(TEXT_SPLIT_BYTES);
                }
            }
            room = room.saturating_sub(cost);
        }
        let split = |pieces| Box::new(FileSplit { scan: self.clone(), root: root.clone(), pieces, is_replay }) as _;
        tasks.into_iter().map(split).collect()
    }

    fn prepare(&self, name: &str, file: &InputFile, range: &Range<u64>) -> Result<Prepared> {
        let Dataset { pattern, format, schema, session, .. } = &*self.dataset;
        let values = pattern.folder_values(name);
        let value_of =
            |column: usize| values.iter().rfind(|value| same_name(&value.column, schema.field(column).name()));
        // A text file outside the `key=value` folders has nowhere to hold their columns.
        let most_in_file = format.fixed_schema().map_or(usize::MAX, |fixed| fixed.fields().len());
        let constant = |&column: &usize| {
            let Some(field) = schema.fields().get(column) else { return metadata::value(file, range).map(Some) };
            match value_of(column) {
                Some(value) => value.to_array(field.data_type(), session).map(Some),
                None => Ok((column >= most_in_file).then(|| new_null_array(field.data_type(), 1))),
            }
        };
        let constants = self.columns.iter().map(constant).collect::<Result<_>>()?;

        let (in_folders, in_file): (Vec<usize>, Vec<usize>) =
            (0..schema.fields().len()).partition(|&column| column >= most_in_file || value_of(column).is_some());
        let mut decoders = self.decoders.lock();
        if let Some(decoder) = decoders.get(&in_folders) {
            return Ok((decoder.clone(), constants));
        }
        let wanted: Vec<usize> = self.columns.iter().filter_map(|column| in_file.binary_search(column).ok()).collect();
        let decoder: Arc<dyn FileDecoder> = format.decoder(&Arc::new(schema.project(&in_file)?), &wanted)?.into();
        decoders.insert(in_folders, decoder.clone());
        Ok((decoder, constants))
    }
}

/// Part of a file, or all of it.
struct Piece {
    location: Location,
    stamp: FileStamp,
    range: Range<u64>,
}

impl Piece {
    /// Logs a warning about the file, from only one of its pieces.
    fn warn(&self, what: &str) {
        if self.range.start == 0 {
            tracing::warn!("{} {what}", self.location);
        }
    }
}

struct FileSplit {
    scan: Arc<Scan>,
    root: Location,
    pieces: Vec<Piece>,
    is_replay: bool,
}

impl Split for FileSplit {
    fn read(self: Box<Self>, out: &mut dyn SplitOutput) -> Result<()> {
        self.pieces.iter().try_for_each(|piece| self.read_piece(piece, out))
    }
}

impl FileSplit {
    fn read_piece(&self, piece: &Piece, out: &mut dyn SplitOutput) -> Result<()> {
        let Some(file) = self.find(piece)?.filter(|file| piece.range.start < file.len) else { return Ok(()) };
        let (decoder, constants) = self
            .scan
            .prepare(&piece.stamp.name, &file, &piece.range)
            .map_err(|error| error.with_kind(ErrorKind::Failed))
            .at(|| &file.location)?;
        let mut rows = Rows { out, schema: &self.scan.schema, constants, failure: None, saw_malformed: false };
        let Err(error) = decoder.read(&file, piece.range.clone(), &mut rows) else { return Ok(()) };
        let dataset = &self.scan.dataset;
        match (rows.failure, error.kind()) {
            (Some(failure), _) => Err(failure),
            (None, ErrorKind::Refused) => Err(error.with_kind(ErrorKind::Failed)),
            (None, ErrorKind::Failed) if dataset.ignores_corrupt && !(dataset.fails_fast && rows.saw_malformed) => {
                tracing::warn!("the rest of a file is skipped, as `ignoreCorruptFiles` asks: {error}");
                Ok(())
            }
            (None, _) => Err(error),
        }
    }

    /// The bytes to read: those that were listed, if they are still there.
    ///
    /// If they are not, the file is read as it now is, or skipped if it was taken away between two runs. That is how
    /// a batch that failed on a bad file is mended, and it is safe since nothing of that batch has been committed.
    fn find(&self, piece: &Piece) -> Result<Option<InputFile>> {
        let Piece { location, stamp, .. } = piece;
        let Some(entry) = location.stat()? else {
            // With the root gone too, it is likelier that a volume is not mounted.
            if self.scan.dataset.ignores_missing || (self.is_replay && self.root.stat()?.is_some()) {
                piece.warn("was deleted before it could be read, and is skipped");
                return Ok(None);
            }
            return Err(Error::failed(format_args!(
                "{location} was deleted before it could be read; put it back, or set the option `ignoreMissingFiles`"
            )));
        };
        let has_grown =
            entry.size > stamp.len && stamp.tail_hash.is_some() && stamp.tail_hash == stamp.hash_tail(location)?;
        if has_grown {
            piece.warn("has grown since it was listed, and what was added is not read; move whole files into place");
        } else if entry.size != stamp.len {
            piece.warn("has changed since it was listed, and is read as it is now");
        }
        let len = if has_grown { stamp.len } else { entry.size };
        Ok(Some(InputFile { location: location.clone(), len, modified_ms: entry.modified_ms }))
    }
}

/// Adds the folders' columns to a file's rows, and tells the engine's failures from the file's.
struct Rows<'a> {
    out: &'a mut dyn SplitOutput,
    schema: &'a SchemaRef,
    /// Each repeats its value for as many rows as have been needed so far.
    constants: Vec<Option<ArrayRef>>,
    failure: Option<Error>,
    saw_malformed: bool,
}

impl Rows<'_> {
    fn complete(&mut self, rows: RecordBatch) -> Result<RecordBatch> {
        if self.constants.iter().all(Option::is_none) {
            return Ok(rows);
        }
        let (_, decoded, count) = rows.into_parts();
        let (mut decoded, mut columns) = (decoded.into_iter(), Vec::with_capacity(self.constants.len()));
        for constant in &mut self.constants {
            let Some(constant) = constant else {
                columns.extend(decoded.next());
                continue;
            };
            if constant.len() < count {
                *constant = take(constant.as_ref(), &UInt32Array::from_value(0, count), None)?;
            }
            columns.push(constant.slice(0, count));
        }
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?)
    }
}

impl SplitOutput for Rows<'_> {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        self.complete(rows).and_then(|rows| self.out.rows(rows)).inspect_err(|error| self.failure = Some(error.clone()))
    }

    fn malformed(&mut self, record: Malformed<'_>) -> Result<()> {
        self.saw_malformed = true;
        self.out.malformed(record).inspect_err(|error| self.failure = Some(error.clone()))
    }

    fn keeps_malformed(&self) -> bool {
        self.out.keeps_malformed()
    }
}
