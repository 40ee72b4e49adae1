//! Reads Parquet files. A row group belongs to the range of bytes in which it starts.

use std::collections::VecDeque;
use std::fmt::Display;
use std::ops::Range;
use std::sync::{Arc, Once};

use arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use parking_lot::Mutex;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::Type as PhysicalType;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaDataReader};
use tidewheel_error::{Context, Error, ErrorKind, Result};
use tidewheel_functions::types::{self as sql, STRING};
use tidewheel_job::Options;

use super::chunks::Chunks;
use super::types::{check, conform, find, map_leaves, sql_type};
use crate::format::{FileDecoder, InputFile, ReadFormat};
use crate::{CHUNK_ROWS, SplitOutput};

/// How many stored bytes make one task. They decode to several times as much.
const SPLIT_BYTES: u64 = 2 << 20;

/// How many files' footers are kept. Tasks go through files in order, so few are in use at once.
const CACHED_FOOTERS: usize = 8;

#[derive(Debug)]
pub(super) struct ParquetReader {
    merges_schemas: bool,
}

impl ParquetReader {
    pub(super) fn new(options: &Options) -> Result<Self> {
        Ok(Self { merges_schemas: options.boolean("mergeSchema")?.unwrap_or(false) })
    }
}

impl ReadFormat for ParquetReader {
    fn split_bytes(&self) -> Option<u64> {
        Some(SPLIT_BYTES)
    }

    fn is_line_by_line(&self) -> bool {
        false
    }

    fn infer_schema(&self, files: &[InputFile]) -> Result<SchemaRef> {
        let mut merged = Fields::empty();
        for file in files.iter().take(if self.merges_schemas { files.len() } else { 1 }) {
            let footer = guarded(file, || read_footer(&Chunks::new(file.location.open()?, file.len), file.len))?;
            let infer = |field: &FieldRef| match sql_type(field.data_type()) {
                Some(data_type) => Ok(Field::new(field.name(), data_type, true)),
                None => Err(Error::refused(format_args!(
                    "the column `{}` is {}, which is not supported; declare a `schema` without it",
                    field.name(),
                    field.data_type()
                ))),
            };
            let fields = footer.schema().fields().iter().map(infer).collect::<Result<Fields>>();
            merged = fields.and_then(|fields| merge(&merged, &fields)).at(|| &file.location)?;
        }
        Ok(Arc::new(Schema::new(merged)))
    }

    fn decoder(&self, schema: &SchemaRef, columns: &[usize]) -> Result<Box<dyn FileDecoder>> {
        let (declared, schema) = (schema.clone(), Arc::new(schema.project(columns)?));
        Ok(Box::new(Decoder { declared, schema, recent: Mutex::default(), strangers: Once::new() }))
    }
}

/// The fields of both, in the order in which they first come.
fn merge(earlier: &Fields, later: &Fields) -> Result<Fields> {
    let mut merged = earlier.to_vec();
    for field in later {
        match find(earlier, field.name())? {
            Some(at) => {
                let data_type = merge_types(earlier[at].data_type(), field.data_type(), field.name())?;
                merged[at] = Arc::new(Field::new(earlier[at].name(), data_type, true));
            }
            None => merged.push(field.clone()),
        }
    }
    Ok(merged.into())
}

fn merge_types(earlier: &DataType, later: &DataType, name: &str) -> Result<DataType> {
    match (earlier, later) {
        (DataType::Struct(a), DataType::Struct(b)) => Ok(DataType::Struct(merge(a, b)?)),
        (DataType::List(a), DataType::List(b)) => Ok(sql::list_of(merge_types(a.data_type(), b.data_type(), name)?)),
        (one, DataType::Null) | (DataType::Null, one) => Ok(one.clone()),
        _ if earlier == later => Ok(earlier.clone()),
        _ => {
            let (earlier, later) = (sql::sql_name(earlier), sql::sql_name(later));
            Err(Error::refused(format_args!(
                "`{name}` is {later} here and {earlier} in another file; declare a `schema`"
            )))
        }
    }
}

/// Runs the decoding library, which may panic on a damaged file, and names the file in any failure.
fn guarded<T>(file: &InputFile, body: impl FnOnce() -> Result<T>) -> Result<T> {
    Error::catch_panic("its decoder", body).map_err(|error| match error.kind() {
        ErrorKind::Failed => Error::failed(format_args!(
            "cannot read {} as Parquet: {error}. Replace or remove the file, or set the option `ignoreCorruptFiles`",
            file.location
        )),
        _ => error.at(&file.location),
    })
}

fn damaged(cause: impl Display) -> Error {
    Error::failed(format_args!("it is damaged ({cause})"))
}

/// The footer, set up to decode strings as views, and INT96 straight to microseconds so that no year overflows.
fn read_footer(chunks: &Chunks, len: u64) -> Result<ArrowReaderMetadata> {
    let tail = chunks.read(len.saturating_sub(8), len.min(8))?;
    let footer_len = match tail.split_first_chunk() {
        Some((footer_len, b"PAR1")) => u64::from(u32::from_le_bytes(*footer_len)),
        Some((_, b"PARE")) => return Err(Error::failed("it is encrypted, which is not supported")),
        _ => return Err(Error::failed("it has no footer, so it is cut short, still being written, or not Parquet")),
    };
    let start = len.checked_sub(footer_len + 8).ok_or_else(|| damaged("its footer is longer than it is"))?;
    let metadata = Arc::new(ParquetMetaDataReader::decode_metadata(&chunks.read(start, footer_len)?).map_err(damaged)?);
    for column in metadata.row_groups().iter().flat_map(|group| group.columns()) {
        let offset = column.dictionary_page_offset().unwrap_or(column.data_page_offset());
        if offset < 0 || column.compressed_size() < 0 || bytes_of(column).end > len {
            return Err(damaged("a column lies outside it"));
        }
    }

    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let plain = ArrowReaderMetadata::try_new(metadata.clone(), options.clone()).map_err(Error::failed)?;
    let mut physical = plain.parquet_schema().columns().iter().map(|column| column.physical_type());
    let mut leaf = |data_type: &DataType| match (physical.next(), data_type) {
        (Some(PhysicalType::INT96), DataType::Timestamp(..)) => sql::timestamp(),
        (_, DataType::Utf8) => STRING,
        _ => data_type.clone(),
    };
    let fields: Fields = plain.schema().fields().iter().map(|field| map_leaves(field, &mut leaf)).collect();
    ArrowReaderMetadata::try_new(metadata, options.with_schema(Arc::new(Schema::new(fields)))).map_err(Error::failed)
}

fn bytes_of(column: &ColumnChunkMetaData) -> Range<u64> {
    let (start, len) = column.byte_range();
    start..start + len
}

/// How one file is read.
struct FilePlan {
    footer: ArrowReaderMetadata,
    mask: ProjectionMask,
    /// For each column that is wanted, its position among those decoded, unless the file lacks it.
    positions: Vec<Option<usize>>,
}

struct Decoder {
    declared: SchemaRef,
    schema: SchemaRef,
    recent: Mutex<VecDeque<(InputFile, Arc<FilePlan>)>>,
    /// Warns of the first file that has none of the declared columns.
    strangers: Once,
}

impl Decoder {
    fn plan(&self, file: &InputFile, chunks: &Chunks) -> Result<Arc<FilePlan>> {
        if let Some((_, plan)) = self.recent.lock().iter().find(|(known, _)| known == file) {
            return Ok(plan.clone());
        }
        let footer = read_footer(chunks, file.len)?;
        let stored = footer.schema().fields();
        let locate = |field: &FieldRef| {
            let found = find(stored, field.name())?;
            found.map_or(Ok(()), |at| check(stored[at].data_type(), field.data_type(), field.name())).map(|()| found)
        };
        let found = self.schema.fields().iter().map(locate).collect::<Result<Vec<_>>>()?;
        let declared = self.declared.fields();
        if !declared.is_empty() && declared.iter().all(|field| matches!(find(stored, field.name()), Ok(None))) {
            let names: Vec<&str> = stored.iter().map(|field| field.name().as_str()).collect();
            let (file, names) = (&file.location, names.join(", "));
            self.strangers
                .call_once(|| tracing::warn!("{file} gives only nulls: `schema` has none of its columns ({names})"));
        }
        let mut roots: Vec<usize> = found.iter().flatten().copied().collect();
        roots.sort_unstable();
        roots.dedup();
        let positions = found.iter().map(|root| roots.binary_search(root.as_ref()?).ok()).collect();
        let plan =
            Arc::new(FilePlan { mask: ProjectionMask::roots(footer.parquet_schema(), roots), positions, footer });
        let mut recent = self.recent.lock();
        recent.truncate(CACHED_FOOTERS - 1);
        recent.push_front((file.clone(), plan.clone()));
        Ok(plan)
    }

    fn conform(&self, plan: &FilePlan, decoded: &RecordBatch) -> Result<RecordBatch> {
        let column = |(field, position): (&FieldRef, &Option<usize>)| match position {
            Some(position) => {
                let conformed = conform(decoded.column(*position), field.data_type());
                conformed.map_err(|error| {
                    Error::refused(format_args!("the column `{}` does not fit `schema`: {error}", field.name()))
                })
            }
            None => Ok(new_null_array(field.data_type(), decoded.num_rows())),
        };
        let columns = self.schema.fields().iter().zip(&plan.positions).map(column).collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(decoded.num_rows()));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?)
    }
}

impl FileDecoder for Decoder {
    fn read(&self, file: &InputFile, range: Range<u64>, out: &mut dyn SplitOutput) -> Result<()> {
        let chunks = Chunks::new(file.location.open()?, file.len);
        let plan = guarded(file, || self.plan(file, &chunks))?;
        for (index, group) in plan.footer.metadata().row_groups().iter().enumerate() {
            let start = group.columns().iter().map(|column| bytes_of(column).start).min().unwrap_or(0);
            if !range.contains(&start.min(file.len - 1)) {
                continue;
            }
            let mut batches = guarded(file, || {
                // A request for each page would be far too slow in an object store.
                let is_fetched = |leaf: usize| file.location.as_local().is_none() && plan.mask.leaf_included(leaf);
                let fetched = group.columns().iter().enumerate().filter(|(leaf, _)| is_fetched(*leaf));
                let chunks = chunks.fetch(fetched.map(|(_, column)| bytes_of(column)))?;
                let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(chunks, plan.footer.clone());
                let builder = builder.with_projection(plan.mask.clone()).with_row_groups(vec![index]);
                builder.with_batch_size(CHUNK_ROWS).build().map_err(damaged)
            })?;
            let mut left = group.num_rows();
            let mut next = || batches.next().map(|decoded| self.conform(&plan, &decoded.map_err(damaged)?)).transpose();
            while let Some(rows) = guarded(file, &mut next)? {
                left -= rows.num_rows() as i64;
                out.rows(rows)?;
            }
            if left != 0 {
                return guarded(file, || Err(damaged("a row group does not have as many rows as its footer says")));
            }
        }
        Ok(())
    }
}
