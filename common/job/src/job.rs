//! What a job is made of.

use std::fmt::{self, Debug, Display};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidewheel_error::{Error, Result};

use crate::document::{Document, Written};
use crate::{KeyedSpec, Options, Place, Secrets, conf, read};

/// The version of the JSON form, which a cluster keeps in its log.
const JSON_VERSION: u32 = 1;

/// Streams, tables and views, and the queries that run over them.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Job {
    /// Any text. Whoever puts it in a path or a page escapes it.
    pub name: String,
    /// A folder, relative to [`base`](Self::base), or a URL.
    pub checkpoint: Option<String>,
    /// The absolute folder at which relative paths start.
    pub base: PathBuf,
    /// Settings, by the names in [`conf`].
    pub conf: Options,
    /// The streams, in the file's order.
    pub sources: Vec<SourceSpec>,
    /// The static data, in the file's order.
    pub tables: Vec<TableSpec>,
    /// Each sees the sources, the tables and the views before it.
    pub views: Vec<ViewSpec>,
    /// They run side by side.
    pub queries: Vec<QuerySpec>,
    /// The values that came from the environment.
    pub secrets: Secrets,
    pub(crate) document: Option<Document>,
}

/// A format and its settings: what a connector is made from.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ConnectorSpec {
    /// The format's name, in lower case.
    pub format: String,
    /// A path or a URL. As in Spark, the option `path` means the same, and is moved here.
    pub path: Option<String>,
    /// The columns, as Spark DDL.
    pub schema: Option<String>,
    /// Whether `schema` is what the connector itself reported when the job first ran, so that no data is looked at.
    pub schema_is_pinned: bool,
    /// The columns that a file sink makes folders of.
    pub partition_by: Vec<String>,
    /// The format's own options.
    pub options: Options,
    /// Where it is declared.
    pub place: Place,
    /// Where each of its keys is.
    pub key_places: Vec<(String, Place)>,
}

/// A stream.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SourceSpec {
    /// Its name in SQL and in the checkpoint.
    pub name: String,
    /// Where its rows come from.
    pub connector: ConnectorSpec,
    /// Its event time.
    pub watermark: Option<WatermarkSpec>,
    /// Applied after the watermark.
    pub deduplication: Option<Deduplication>,
}

/// Static data.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TableSpec {
    /// Its name in SQL.
    pub name: String,
    /// Where its rows come from.
    pub connector: ConnectorSpec,
    /// How often to look for a change.
    pub refresh: Option<Duration>,
}

/// A named step. The SQL comes first, then the keyed function, the watermark, the deduplication and the batch window.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ViewSpec {
    /// Its name in SQL.
    pub name: String,
    /// Its rows.
    pub sql: Sql,
    /// Whether the SQL sees only the current batch, as a bounded table.
    pub per_batch: bool,
    /// A function of the user's that takes the SQL's rows, and whose output is the view's.
    pub keyed: Option<KeyedSpec>,
    /// Its event time.
    pub watermark: Option<WatermarkSpec>,
    /// Which rows are repeats.
    pub deduplication: Option<Deduplication>,
    /// Makes it hold the rows of the last few batches.
    pub batch_window: Option<BatchWindowSpec>,
    /// Where it is declared.
    pub place: Place,
}

/// A query that runs, with its own batches.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct QuerySpec {
    /// Any text. The checkpoint knows the query by it.
    pub name: String,
    /// Its rows.
    pub sql: Sql,
    /// Whether the SQL sees only the current batch, as a bounded table.
    pub per_batch: bool,
    /// Which rows it emits.
    pub output_mode: OutputMode,
    /// When it runs a batch.
    pub trigger: Trigger,
    /// Where the result goes: one place or more.
    pub sinks: Vec<SinkSpec>,
    /// Where records that cannot be decoded go.
    pub bad_rows: Option<ConnectorSpec>,
    /// Where rows that the watermark kept out go.
    pub late_rows: Option<ConnectorSpec>,
    /// Where it is declared.
    pub place: Place,
}

/// One destination of a query's result.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SinkSpec {
    /// What the checkpoint knows it by. Without one, that is its format and its turn among sinks of that format.
    pub name: Option<String>,
    /// Where the rows go.
    pub connector: ConnectorSpec,
}

/// SQL text. [`Job::error_in_sql`] finds a position of it in the job file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Sql {
    /// The text, with variables resolved.
    pub text: String,
    pub(crate) written: Option<Written>,
}

/// A declared watermark.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WatermarkSpec {
    /// The event-time column.
    pub column: String,
    /// How far it trails the largest time seen.
    pub delay: Duration,
    /// Times further ahead of the batch's clock do not move it.
    pub max_future: Option<Duration>,
    /// After this long with no rows it advances with the clock.
    pub idle_timeout: Option<Duration>,
    /// Where it is declared.
    pub place: Place,
}

/// `drop_duplicates` or `drop_duplicates_within_watermark`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Deduplication {
    /// The key. Empty means every column.
    pub columns: Vec<String>,
    /// Whether a key is forgotten once the watermark has passed its first row by the delay.
    pub within_watermark: bool,
    /// Where it is declared.
    pub place: Place,
}

/// A sliding window over batches.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BatchWindowSpec {
    /// How much it holds.
    pub length: Extent,
    /// How often it fires.
    pub slide: Extent,
    /// Where it is declared.
    pub place: Place,
}

/// A stretch of batches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Extent {
    /// This many.
    Batches(u64),
    /// As many as the trigger starts in this time.
    Time(Duration),
}

/// Which rows a query emits in each batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OutputMode {
    /// Those that are new and final.
    #[default]
    Append,
    /// Those that the batch touched.
    Update,
    /// All.
    Complete,
}

/// When a query runs a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Trigger {
    /// As soon as there is data.
    #[default]
    Default,
    /// At each multiple of this time, which is at least a millisecond.
    Interval(Duration),
    /// Until the input that was there at the start is done.
    AvailableNow,
    /// One batch over all input.
    Once,
}

impl Job {
    /// A job with nothing in it, whose relative paths start at `base`.
    pub fn new(name: impl Into<String>, base: impl Into<PathBuf>) -> Self {
        Self { name: name.into(), base: base.into(), ..Self::default() }
    }

    /// Reads a job file, taking `${NAME}` from this process's environment.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        read::job(Document::load(path)?, path, &|name| std::env::var(name).ok())
    }

    /// Reads the text of a job file as if it were at `path`, taking `${NAME}` from `environment`.
    pub fn parse(text: &str, path: impl AsRef<Path>, environment: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let path = path.as_ref();
        read::job(Document::decode(path, text.as_bytes())?, path, environment)
    }

    /// Applies one `--conf KEY=VALUE`.
    pub fn override_conf(&mut self, setting: &str) -> Result<()> {
        let Some((key, value)) = setting.split_once('=') else {
            return Err(Error::refused(format_args!("--conf takes KEY=VALUE, but `{setting}` has no `=`")));
        };
        self.conf.insert(key.trim(), value.trim(), Place::named("--conf"));
        self.conf.check_names(&[conf::ALL])
    }

    /// The query of this name.
    pub fn query(&self, name: &str) -> Result<&QuerySpec> {
        let found = self.queries.iter().find(|query| query.name == name);
        found.ok_or_else(|| Error::refused(format_args!("job `{}` has no query `{name}`", self.name)))
    }

    /// The form in which a job travels. It holds the job's secrets, so it is never shown.
    pub fn to_json(&self) -> Result<String> {
        serde_json::to_string(&(JSON_VERSION, self)).map_err(|error| Error::refused(error).at("cannot encode the job"))
    }

    /// The reverse of [`to_json`](Self::to_json).
    pub fn from_json(json: &str) -> Result<Self> {
        // serde's own message may quote a value, and that may be a secret.
        let damaged = |error: serde_json::Error| {
            Error::refused(format_args!("the encoded job is damaged at byte {}", error.column()))
        };
        match serde_json::from_str::<(u32, &serde_json::value::RawValue)>(json).map_err(damaged)? {
            (JSON_VERSION, job) => serde_json::from_str(job.get()).map_err(damaged),
            (version, _) => Err(Error::refused(format_args!(
                "the job is encoded in version {version}, and this Tidewheel reads version {JSON_VERSION}: upgrade it"
            ))),
        }
    }

    /// The text with each secret replaced by its `${NAME}`.
    pub fn redact(&self, text: &str) -> String {
        self.secrets.redact(text)
    }

    /// The error with each secret replaced by its `${NAME}`.
    pub fn redact_error(&self, error: Error) -> Error {
        Error::new(error.kind(), self.redact(&error.to_string()))
    }

    /// A refusal that points at a byte of some SQL of this job.
    pub fn error_in_sql(&self, sql: &Sql, offset: usize, message: impl Display) -> Error {
        match (&self.document, &sql.written) {
            (Some(document), Some(written)) => document.place(written.locate(document, offset)).error(message),
            _ => Document::new("SQL".to_owned(), sql.text.clone()).place(offset).error(message),
        }
    }
}

/// Shows only the name, since the rest may hold secrets.
impl Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").field("name", &self.name).finish_non_exhaustive()
    }
}

impl ConnectorSpec {
    /// This format with no settings.
    pub fn new(format: &str) -> Self {
        Self { format: format.to_lowercase(), ..Self::default() }
    }

    /// A refusal that points at a key (`format`, `path`, `schema`, `partition_by`), or else at the connector.
    pub fn error(&self, key: &str, message: impl Display) -> Error {
        self.place_of(key).error(message)
    }

    /// Points an error at this connector's format, unless it already points into the job file.
    pub fn locate(&self, error: Error) -> Error {
        self.place_of("format").locate(error)
    }

    fn place_of(&self, key: &str) -> &Place {
        self.key_places.iter().find(|(name, _)| name == key).map_or(&self.place, |(_, place)| place)
    }
}

impl Sql {
    /// SQL that comes from no file.
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), written: None }
    }
}

impl Display for OutputMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Append => "append",
            Self::Update => "update",
            Self::Complete => "complete",
        })
    }
}

impl Display for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("as soon as there is data"),
            Self::Interval(interval) => write!(f, "every {interval:?}"),
            Self::AvailableNow => f.write_str("available_now"),
            Self::Once => f.write_str("once"),
        }
    }
}
