//! Sorts rows into `key=value` folders.
//!
//! Rows are gathered in memory and then written a folder at a time. However many folders there are, and however
//! their rows are mixed, few files are open at once and each folder gets at most one new file for each gathering.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch, StringViewArray};
use arrow::compute::interleave_record_batch;
use tidewheel_checkpoint::rows::compact;
use tidewheel_error::Result;
use tidewheel_functions::types::STRING;
use tidewheel_functions::{CastMode, cast_array};

use super::Layout;
use super::staging::{OpenFile, Staging};
use crate::file::partition::folder_name;
use crate::{CHUNK_ROWS, SinkWriter};

/// How much is gathered before it is written, and also how much the open files' encoders may hold.
const GATHER_BYTES: usize = 32 << 20;

/// The most files that stay open from one gathering to the next.
const MAX_OPEN_FILES: usize = 32;

struct Folder {
    /// Its path from the output folder, with a final `/`.
    path: String,
    /// Its gathered rows, as positions of a batch and of a row in that.
    rows: Vec<(usize, usize)>,
    file: Option<OpenFile>,
}

pub(super) struct PartitionedWriter {
    layout: Arc<Layout>,
    staging: Staging,
    folders: Vec<Folder>,
    /// Positions in `folders`, by their columns' texts with `0xFF`, which UTF-8 never has, after each.
    by_key: HashMap<Vec<u8>, usize>,
    gathered: Vec<RecordBatch>,
    gathered_bytes: usize,
}

impl PartitionedWriter {
    pub(super) fn new(layout: Arc<Layout>, staging: Staging) -> Self {
        Self { layout, staging, folders: Vec::new(), by_key: HashMap::new(), gathered: Vec::new(), gathered_bytes: 0 }
    }

    fn folder_of(&mut self, key: &[u8], texts: &[StringViewArray], row: usize) -> Result<usize> {
        if let Some(&position) = self.by_key.get(key) {
            return Ok(position);
        }
        let mut path = String::new();
        for (&column, texts) in self.layout.folder_columns.iter().zip(texts) {
            path += &folder_name(self.layout.schema.field(column).name(), text_at(texts, row))?;
            path.push('/');
        }
        self.by_key.insert(key.to_vec(), self.folders.len());
        self.folders.push(Folder { path, rows: Vec::new(), file: None });
        Ok(self.folders.len() - 1)
    }

    /// Writes what has been gathered, and leaves at most `keep_open` files open.
    fn flush(&mut self, keep_open: usize) -> Result<()> {
        let gathered = std::mem::take(&mut self.gathered);
        let gathered: Vec<&RecordBatch> = gathered.iter().collect();
        let (mut open, mut held_bytes) = (0, 0);
        for folder in &mut self.folders {
            let rows = std::mem::take(&mut folder.rows);
            for chunk in rows.chunks(CHUNK_ROWS) {
                self.staging.write(&mut folder.file, &folder.path, &interleave_record_batch(&gathered, chunk)?)?;
            }
            let held = folder.file.as_ref().map(OpenFile::held_bytes);
            match held.filter(|held| !rows.is_empty() && open < keep_open && held_bytes + held <= GATHER_BYTES) {
                Some(held) => (open, held_bytes) = (open + 1, held_bytes + held),
                None => self.staging.close(&mut folder.file)?,
            }
        }
        self.gathered_bytes = 0;
        Ok(())
    }
}

/// Null and the empty string share a folder.
fn text_at(texts: &StringViewArray, row: usize) -> &str {
    if texts.is_null(row) { "" } else { texts.value(row) }
}

impl SinkWriter for PartitionedWriter {
    fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        let as_text = |&column: &usize| {
            Ok(cast_array(rows.column(column), &STRING, CastMode::Legacy, &self.layout.session)?
                .as_string_view()
                .clone())
        };
        let texts = self.layout.folder_columns.iter().map(as_text).collect::<Result<Vec<_>>>()?;
        let (mut key, mut last_key, mut folder) = (Vec::new(), Vec::new(), 0);
        for row in 0..rows.num_rows() {
            key.clear();
            for texts in &texts {
                key.extend_from_slice(text_at(texts, row).as_bytes());
                key.push(0xFF);
            }
            if key != last_key {
                folder = self.folder_of(&key, &texts, row)?;
                std::mem::swap(&mut key, &mut last_key);
            }
            self.folders[folder].rows.push((self.gathered.len(), row));
        }

        let rows = compact(&rows.project(&self.layout.file_columns)?)?;
        for column in rows.columns() {
            self.gathered_bytes += column.to_data().get_slice_memory_size()?;
        }
        self.gathered_bytes += rows.num_rows() * size_of::<(usize, usize)>();
        self.gathered.push(rows);
        if self.gathered_bytes >= GATHER_BYTES { self.flush(MAX_OPEN_FILES) } else { Ok(()) }
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<u8>> {
        self.flush(0)?;
        self.staging.finish()
    }
}
