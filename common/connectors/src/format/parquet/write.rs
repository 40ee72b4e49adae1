//! Writes Parquet files. Each column's encoding is chosen from the file's first rows.

use std::collections::HashSet;
use std::io::Write;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Fields, Float64Type, Int64Type, IntervalUnit, Schema, SchemaRef};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::ColumnPath;
use tidewheel_error::{Error, Result};
use tidewheel_job::Options;
use xxhash_rust::xxh3::Xxh3DefaultBuilder;

use super::types::{conform, map_leaves};
use crate::CHUNK_ROWS;
use crate::format::{FileEncoder, WriteFormat};

/// How many rows decide the encodings.
const SAMPLE_ROWS: usize = 4096;

/// With fewer rows than this, no encoding repays setting it up.
const PLAIN_ROWS: usize = 128;

/// A row group ends once it holds this much memory, or a million rows.
const ROW_GROUP_BYTES: usize = 32 << 20;

/// Integers are stored as differences if the sample's span is under this, which at least halves them.
const DELTA_SPAN: u64 = 1 << 31;

#[derive(Clone, Debug)]
pub(super) struct ParquetWriter {
    /// The columns as they are stored.
    schema: SchemaRef,
    compression: Compression,
}

impl ParquetWriter {
    pub(super) fn new(options: &Options, schema: &SchemaRef) -> Result<Self> {
        let codecs = [
            ("snappy", Compression::SNAPPY),
            ("zstd", Compression::ZSTD(Default::default())),
            ("gzip", Compression::GZIP(Default::default())),
            ("lz4", Compression::LZ4_RAW),
            ("lz4_raw", Compression::LZ4_RAW),
            ("brotli", Compression::BROTLI(Default::default())),
            ("none", Compression::UNCOMPRESSED),
            ("uncompressed", Compression::UNCOMPRESSED),
        ];
        let compression = options.choice("compression", &codecs)?.unwrap_or(Compression::SNAPPY);
        let mut fields = Vec::new();
        for field in schema.fields() {
            let mut is_storable = true;
            // Spark stores its two ANSI intervals as plain numbers.
            fields.push(map_leaves(field, &mut |leaf| match leaf {
                DataType::Duration(_) => DataType::Int64,
                DataType::Interval(unit) => {
                    is_storable &= *unit == IntervalUnit::YearMonth;
                    DataType::Int32
                }
                other => other.clone(),
            }));
            if !is_storable {
                let name = field.name();
                return Err(
                    options.error("", format_args!("Parquet cannot hold the interval `{name}`; cast it to STRING"))
                );
            }
        }
        let writer = Self { schema: Arc::new(Schema::new(Fields::from(fields))), compression };
        writer
            .start(&[])
            .map_err(|error| options.error("", format_args!("Parquet cannot hold these columns: {error}")))?;
        Ok(writer)
    }

    fn start(&self, sample: &[RecordBatch]) -> Result<ArrowWriter<Vec<u8>>> {
        let is_tiny = sample.iter().map(RecordBatch::num_rows).sum::<usize>() < PLAIN_ROWS;
        // Readers skip row groups by their statistics. Those of pages cost more than they would save.
        let mut properties = WriterProperties::builder()
            .set_compression(self.compression)
            .set_coerce_types(true)
            .set_write_batch_size(CHUNK_ROWS)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true)
            .set_dictionary_enabled(!is_tiny);
        for (index, field) in self.schema.fields().iter().enumerate().filter(|_| !is_tiny) {
            let mut room = SAMPLE_ROWS;
            let head = |rows: &RecordBatch| {
                let count = rows.num_rows().min(room);
                room -= count;
                rows.column(index).slice(0, count)
            };
            let values: Vec<ArrayRef> = sample.iter().map(head).collect();
            if let Some(encoding) = choose_encoding(field.data_type(), &values)? {
                let path = ColumnPath::new(vec![field.name().clone()]);
                properties =
                    properties.set_column_dictionary_enabled(path.clone(), false).set_column_encoding(path, encoding);
            }
        }
        let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        ArrowWriter::try_new_with_options(Vec::new(), self.schema.clone(), options).map_err(Error::failed)
    }
}

/// The encoding for a column whose values repeat too seldom for a dictionary to pay.
fn choose_encoding(data_type: &DataType, sample: &[ArrayRef]) -> Result<Option<Encoding>> {
    use DataType::*;
    let mostly_distinct = |distinct: usize| {
        3 * distinct > 2 * sample.iter().map(|values| values.len() - values.null_count()).sum::<usize>()
    };
    match data_type {
        Utf8View | Binary => {
            let strings = sample.iter().filter_map(|values| values.as_string_view_opt()).flatten().flatten();
            let binaries = sample.iter().filter_map(|values| values.as_binary_opt::<i32>()).flatten().flatten();
            let distinct: HashSet<&[u8], Xxh3DefaultBuilder> = strings.map(str::as_bytes).chain(binaries).collect();
            Ok(mostly_distinct(distinct.len()).then_some(Encoding::PLAIN))
        }
        Int32 | Int64 | Date32 | Timestamp(..) => {
            let mut numbers = Vec::new();
            for values in sample {
                numbers.extend(cast(values, &Int64)?.as_primitive::<Int64Type>().iter().flatten());
            }
            numbers.sort_unstable();
            numbers.dedup();
            let is_narrow =
                numbers.first().zip(numbers.last()).is_some_and(|(min, max)| max.abs_diff(*min) < DELTA_SPAN);
            let encoding = if is_narrow { Encoding::DELTA_BINARY_PACKED } else { Encoding::PLAIN };
            Ok(mostly_distinct(numbers.len()).then_some(encoding))
        }
        Float32 | Float64 | Decimal128(..) => {
            let mut distinct: HashSet<u64> = HashSet::new();
            for values in sample {
                let doubles = cast(values, &Float64)?;
                distinct.extend(doubles.as_primitive::<Float64Type>().iter().flatten().map(f64::to_bits));
            }
            Ok(mostly_distinct(distinct.len()).then_some(Encoding::PLAIN))
        }
        _ => Ok(None),
    }
}

impl WriteFormat for ParquetWriter {
    fn encoder(&self) -> Result<Box<dyn FileEncoder>> {
        Ok(Box::new(Encoder {
            format: self.clone(),
            sample: Vec::new(),
            sample_rows: 0,
            sample_bytes: 0,
            writer: None,
        }))
    }
}

struct Encoder {
    format: ParquetWriter,
    /// Rows that the writer has yet to get. It is made once there are enough to choose the encodings.
    sample: Vec<RecordBatch>,
    sample_rows: usize,
    /// A few rows can keep the large buffers that they were read from alive.
    sample_bytes: usize,
    writer: Option<ArrowWriter<Vec<u8>>>,
}

impl Encoder {
    fn encode(&mut self) -> Result<&mut ArrowWriter<Vec<u8>>> {
        let writer = match &mut self.writer {
            Some(writer) => writer,
            empty => empty.insert(self.format.start(&self.sample)?),
        };
        (self.sample_rows, self.sample_bytes) = (0, 0);
        self.sample.drain(..).try_for_each(|rows| writer.write(&rows)).map_err(Error::failed)?;
        Ok(writer)
    }
}

impl FileEncoder for Encoder {
    fn write(&mut self, rows: &RecordBatch, out: &mut dyn Write) -> Result<()> {
        let schema = &self.format.schema;
        let columns =
            rows.columns().iter().zip(schema.fields()).map(|(column, field)| conform(column, field.data_type()));
        let rows = RecordBatch::try_new(schema.clone(), columns.collect::<Result<_>>()?)?;
        self.sample_rows += rows.num_rows();
        self.sample_bytes += rows.get_array_memory_size();
        self.sample.push(rows);
        if self.writer.is_none() && self.sample_rows < SAMPLE_ROWS && self.sample_bytes < ROW_GROUP_BYTES {
            return Ok(());
        }
        let writer = self.encode()?;
        if writer.memory_size() >= ROW_GROUP_BYTES {
            writer.flush().map_err(Error::failed)?;
        }
        Ok(out.write_all(&std::mem::take(writer.inner_mut()))?)
    }

    fn held_bytes(&self) -> usize {
        self.sample_bytes + self.writer.as_ref().map_or(0, ArrowWriter::memory_size)
    }

    fn finish(mut self: Box<Self>, out: &mut dyn Write) -> Result<()> {
        let writer = self.encode()?;
        writer.finish().map_err(Error::failed)?;
        Ok(out.write_all(writer.inner())?)
    }
}
