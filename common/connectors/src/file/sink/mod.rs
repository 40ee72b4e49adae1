//! Writes each row to a folder exactly once.
//!
//! Writers stage whole files in the folder's hidden `.tidewheel/staging`, under names that end in `.tmp`.
//! Publishing renames each to a name that its writer chose, so doing it twice changes nothing. A small file is
//! not staged at all: it travels in the receipt, and the log's own sync makes it durable.

mod owner;
mod partitioned;
mod publisher;
mod receipt;
mod staging;

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use tidewheel_error::Result;
use tidewheel_functions::{Session, types};
use tidewheel_job::{OutputMode, suggestion};
use tidewheel_proto::BatchId;
use tidewheel_storage::Location;

use self::partitioned::PartitionedWriter;
use self::publisher::FilePublisher;
use self::staging::{Staging, UnpartitionedWriter};
use super::dataset::{at_key, same_name};
use super::pattern::required_path;
use crate::format::{Compression, FileFormat, WriteFormat};
use crate::{ConnectorContext, Publisher, Sink, SinkRequest, SinkWriter};

const OPTIONS: &[&str] = &["compression", "maxRecordsPerFile"];

/// Under the output folder. Spark, Hive, Arrow and the shell's `*` all pass over a name that starts with a dot.
const STAGING_FOLDER: &str = ".tidewheel/staging";

#[derive(Debug)]
pub(super) struct FileSink(Arc<Layout>);

/// Where rows go, and in what form.
#[derive(Debug)]
struct Layout {
    folder: Location,
    format: Box<dyn WriteFormat>,
    compression: Compression,
    /// How the names of published files end, such as `json.gz`.
    suffix: String,
    max_file_rows: usize,
    /// The columns that name folders, outermost first.
    folder_columns: Vec<usize>,
    /// The columns that the files hold.
    file_columns: Vec<usize>,
    schema: SchemaRef,
    session: Session,
}

impl FileSink {
    pub(super) fn new(format: &FileFormat, request: &SinkRequest<'_>) -> Result<Self> {
        let SinkRequest { spec, schema, session, .. } = request;
        let options = &spec.options;
        options.check_names(&[&[OPTIONS], format.write_options].concat())?;
        if request.output_mode != OutputMode::Append {
            return Err(spec.error(
                "format",
                format_args!(
                    "a {} sink supports only the append output mode, since it never changes a file; use \
                     output_mode = \"append\" (an aggregate then needs a watermark), or a sink that takes updates, \
                     such as console, postgres, kafka or http",
                    format.name
                ),
            ));
        }
        for (index, field) in schema.fields().iter().enumerate() {
            if schema.fields()[..index].iter().any(|earlier| same_name(earlier.name(), field.name())) {
                let name = field.name();
                return Err(spec.error("format", format_args!("two columns are named `{name}`; rename one with AS")));
            }
        }
        let folder_columns = folder_columns(request)?;
        let file_columns: Vec<usize> =
            (0..schema.fields().len()).filter(|index| !folder_columns.contains(index)).collect();
        if file_columns.is_empty() {
            return Err(spec.error("partition_by", "`partition_by` must leave at least one column for the files"));
        }
        let compression =
            if format.compresses_itself { None } else { options.choice("compression", Compression::NAMES)? };
        let compression = compression.unwrap_or(Compression::None);
        let max_file_rows = options.integer("maxRecordsPerFile", i64::MIN..=i64::MAX)?.filter(|&rows| rows > 0);
        Ok(Self(Arc::new(Layout {
            folder: Location::parse(required_path(spec)?, request.base).map_err(at_key(spec, "path"))?,
            format: (format.write)(options, &Arc::new(schema.project(&file_columns)?), session)?,
            compression,
            suffix: format!("{}{}", format.suffix, compression.suffix()),
            max_file_rows: max_file_rows.map_or(usize::MAX, |rows| rows as usize),
            folder_columns,
            file_columns,
            schema: schema.clone(),
            session: **session,
        })))
    }
}

fn folder_columns(request: &SinkRequest<'_>) -> Result<Vec<usize>> {
    let (fields, mut columns) = (request.schema.fields(), Vec::new());
    for name in &request.spec.partition_by {
        let refuse =
            |why: String| request.spec.error("partition_by", format_args!("cannot partition by `{name}`: {why}"));
        let Some(column) = fields.iter().position(|field| same_name(field.name(), name)) else {
            let hint = suggestion(name, fields.iter().map(|field| field.name().as_str()));
            return Err(refuse(format!("the query has no such column{hint}")));
        };
        let data_type = fields[column].data_type();
        if data_type.is_nested() || *data_type == DataType::Null {
            return Err(refuse(format!("a folder's name cannot hold a value of type {}", types::sql_name(data_type))));
        }
        if columns.contains(&column) {
            return Err(refuse("it is named twice".to_owned()));
        }
        columns.push(column);
    }
    Ok(columns)
}

impl Sink for FileSink {
    fn check(&self, query_id: Option<&str>) -> Result<()> {
        owner::check(&self.0.folder, query_id)
    }

    fn publisher(&self, context: &ConnectorContext) -> Result<Box<dyn Publisher>> {
        owner::claim(&self.0.folder, context)?;
        Ok(Box::new(FilePublisher::new(self.0.folder.clone(), context.attempt)))
    }

    fn writer(&self, context: &ConnectorContext, batch: BatchId, part: u64) -> Result<Box<dyn SinkWriter>> {
        let staging = Staging::new(self.0.clone(), context, batch, part);
        Ok(if self.0.folder_columns.is_empty() {
            Box::new(UnpartitionedWriter::new(staging))
        } else {
            Box::new(PartitionedWriter::new(self.0.clone(), staging))
        })
    }
}
