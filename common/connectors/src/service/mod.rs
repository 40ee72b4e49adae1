//! What the connectors that are not files have in common: their place in a job, and their ways of calling out.

mod runtime;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod web;

use std::time::Duration;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use tidewheel_error::Result;
use tidewheel_job::{ConnectorSpec, Options};

pub(crate) use runtime::Runtime;

use crate::SinkWriter;

/// How long a connection may take to open.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The options of a connector that takes nothing else, once their names are checked.
pub(crate) fn options_of<'a>(spec: &'a ConnectorSpec, known: &[&[&str]]) -> Result<&'a Options> {
    let keys = [
        ("path", spec.path.is_some()),
        ("schema", spec.schema.is_some()),
        ("partition_by", !spec.partition_by.is_empty()),
    ];
    if let Some((key, _)) = keys.into_iter().find(|&(_, is_set)| is_set) {
        return Err(spec.error(key, format_args!("the `{}` format takes no `{key}`; remove it", spec.format)));
    }
    spec.options.check_names(known)?;
    Ok(&spec.options)
}

/// A whole number from 1 to `most`.
pub(crate) fn count(options: &Options, name: &str, most: i64) -> Result<Option<u64>> {
    Ok(options.integer(name, 1..=most)?.map(i64::cast_unsigned))
}

/// A size that one Arrow array can hold.
pub(crate) fn size(options: &Options, name: &str) -> Result<Option<usize>> {
    let fits = |text: &str| tidewheel_job::parse_bytes(text).filter(|bytes| (1..=1 << 30).contains(bytes));
    Ok(options.parsed(name, "a size from 1 byte to 1 GB, such as \"16 MB\"", fits)?.map(|bytes| bytes as usize))
}

/// A schema of nullable columns.
pub(crate) fn schema_of<'a>(columns: impl IntoIterator<Item = (&'a str, DataType)>) -> SchemaRef {
    let fields: Vec<_> = columns.into_iter().map(|(name, data_type)| Field::new(name, data_type, true)).collect();
    Schema::new(fields).into()
}

/// A batch that keeps its row count even with no columns.
pub(crate) fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &options)?)
}

/// An error's text with that of all its causes, which is where network libraries keep the useful part.
pub(crate) fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let texts: Vec<_> = std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect();
    texts.join(": ")
}

/// A writer that first looks for rows that the service would never take. Once their batch is committed, no change
/// to the query could be rid of them.
pub(crate) struct Checked<F> {
    pub(crate) writer: Box<dyn SinkWriter>,
    pub(crate) check: F,
}

impl<F: Fn(&RecordBatch) -> Result<()> + Send> SinkWriter for Checked<F> {
    fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        (self.check)(rows)?;
        self.writer.write(rows)
    }

    fn finish(self: Box<Self>) -> Result<Vec<u8>> {
        self.writer.finish()
    }
}
