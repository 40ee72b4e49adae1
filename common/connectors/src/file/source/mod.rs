//! A stream of the files that appear under a path.

mod cleaner;
mod offsets;
mod planner;
mod seen;

use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::{FieldRef, SchemaRef};
use serde_json::{Value, json};
use tidewheel_error::Result;
use tidewheel_job::Options;

use self::cleaner::Cleaner;
use self::offsets::{Files, Position};
use self::planner::Planner;
use super::dataset::Dataset;
use super::metadata;
use super::pattern::Pattern;
use super::scan::Scan;
use crate::format::FileFormat;
use crate::{ConnectorContext, Source, SourcePlanner, SourceReader, SourceRequest, Split, Wake};

/// The last two size Spark's cache of listed files. They change nothing here, where all of a listing is kept.
const OPTIONS: &[&str] = &[
    "cleanSource",
    "fileNameOnly",
    "latestFirst",
    "maxBytesPerTrigger",
    "maxFileAge",
    "maxFilesPerTrigger",
    "sourceArchiveDir",
    "maxCachedFiles",
    "discardCachedInputRatio",
];

const DEFAULT_MAX_FILE_AGE: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Clone, Debug)]
pub(super) struct FileSource {
    dataset: Arc<Dataset>,
    limit: Option<Limit>,
    latest_first: bool,
    name_only: bool,
    /// How much older than the newest file read a file may be, and still be remembered or taken for new.
    max_age_ms: i64,
    cleaner: Option<Cleaner>,
}

/// How much one batch may take.
#[derive(Clone, Copy, Debug)]
enum Limit {
    Files(u64),
    Bytes(u64),
}

impl Limit {
    fn new(options: &Options) -> Result<Option<Self>> {
        let files = options.integer("maxFilesPerTrigger", 1..=i64::MAX)?;
        match (files, options.bytes("maxBytesPerTrigger")?) {
            (Some(_), Some(_)) => {
                Err(options.error("maxBytesPerTrigger", "set `maxFilesPerTrigger` or `maxBytesPerTrigger`, not both"))
            }
            (_, Some(0)) => Err(options.error("maxBytesPerTrigger", "`maxBytesPerTrigger` must be more than 0")),
            (files, bytes) => Ok(files.map(|files| Self::Files(files as u64)).or(bytes.map(Self::Bytes))),
        }
    }

    /// A batch always has room for one file, however large.
    fn allows(self, files: u64, bytes: u64) -> bool {
        match self {
            Self::Files(most) => files <= most,
            Self::Bytes(most) => files <= 1 || bytes <= most,
        }
    }
}

impl FileSource {
    pub(super) fn new(format: &FileFormat, request: &SourceRequest<'_>) -> Result<Self> {
        let options = &request.spec.options;
        let dataset = Arc::new(Dataset::new(format, request, OPTIONS)?);
        let limit = Limit::new(options)?;
        let latest_first = options.boolean("latestFirst")?.unwrap_or(false);
        // As in Spark, a bare number is milliseconds.
        let max_age = match options.get("maxFileAge").and_then(|text| text.trim().parse().ok()) {
            Some(ms) => Duration::from_millis(ms),
            None => options.duration("maxFileAge")?.unwrap_or(DEFAULT_MAX_FILE_AGE),
        };
        // When the newest files go first, an age limit would drop the backlog behind them.
        let max_age = if latest_first && limit.is_some() { Duration::MAX } else { max_age };
        Ok(Self {
            limit,
            latest_first,
            name_only: options.boolean("fileNameOnly")?.unwrap_or(false),
            max_age_ms: i64::try_from(max_age.as_millis()).unwrap_or(i64::MAX),
            cleaner: Cleaner::new(request, &dataset.pattern)?,
            dataset,
        })
    }
}

impl Source for FileSource {
    fn schema(&self) -> SchemaRef {
        self.dataset.schema.clone()
    }

    fn metadata(&self) -> Option<FieldRef> {
        Some(metadata::field())
    }

    fn first_position(&self, _context: &ConnectorContext, _now_ms: i64) -> Result<Vec<u8>> {
        Position::default().to_bytes()
    }

    fn advance(&self, position: &[u8], ranges: &[&[u8]]) -> Result<Vec<u8>> {
        let ranges = ranges.iter().map(|range| Files::from_bytes(range)).collect::<Result<_>>()?;
        Position::from_bytes(position)?.advance(ranges, self.max_age_ms).to_bytes()
    }

    fn describe(&self, range: &[u8]) -> Result<(Value, Value)> {
        let end = Files::from_bytes(range)?.log_offset;
        let offset = |number: u64| json!({ "logOffset": number });
        Ok((end.checked_sub(1).map_or(Value::Null, offset), offset(end)))
    }

    fn planner(&self, context: &ConnectorContext, position: &[u8], _wake: Wake) -> Result<Box<dyn SourcePlanner>> {
        self.dataset.check_root()?;
        Ok(Box::new(Planner::new(self.clone(), context.attempt.term, Position::from_bytes(position)?)?))
    }

    fn reader(&self, context: &ConnectorContext, columns: &[usize]) -> Result<Box<dyn SourceReader>> {
        let scan = Scan::new(self.dataset.clone(), columns)?;
        Ok(Box::new(Reader { scan, pattern: self.dataset.pattern.clone(), term: context.attempt.term }))
    }
}

struct Reader {
    scan: Arc<Scan>,
    pattern: Arc<Pattern>,
    term: u64,
}

impl SourceReader for Reader {
    fn splits(&self, range: &[u8]) -> Result<Vec<Box<dyn Split>>> {
        let range = Files::from_bytes(range)?;
        Ok(self.scan.splits(&range.root(&self.pattern)?, range.files, range.term < self.term))
    }
}
