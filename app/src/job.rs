//! A job described in code. Each method sets the job-file key of its name.

use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use tidewheel_error::Result;
use tidewheel_job::{
    BatchWindowSpec, ConnectorSpec, Deduplication, KeyedSpec, Place, QuerySpec, SinkSpec, SourceSpec, Sql, TableSpec,
    ViewSpec, WatermarkSpec,
};

use crate::{Extent, OutputMode, Trigger};

/// Sources, tables, views and queries: what a job file holds. It is checked when it is run.
///
/// ```
/// # use tidewheel::*;
/// let job = Job::new("word-count")
///     .checkpoint("checkpoint")
///     .source("lines", Connector::new("socket").option("host", "localhost").option("port", 9999))
///     .view(View::new("words", "SELECT explode(split(value, ' ')) AS word FROM lines"))
///     .query(
///         Query::new("counts", "SELECT word, count(*) AS n FROM words GROUP BY word")
///             .output_mode(OutputMode::Update)
///             .sink(Connector::new("console")),
///     );
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Job(pub(crate) tidewheel_job::Job);

impl Job {
    /// An empty job, whose relative paths start at the current folder.
    pub fn new(name: &str) -> Self {
        Self(tidewheel_job::Job::new(name, std::env::current_dir().unwrap_or_default()))
    }

    /// The job in a job file. The methods here add to it.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        tidewheel_job::Job::load(path).map(Self)
    }

    /// Sets the folder or URL from which the job resumes.
    pub fn checkpoint(mut self, location: impl AsRef<Path>) -> Self {
        self.0.checkpoint = Some(text(location));
        self
    }

    /// Sets a setting, such as `spark.sql.session.timeZone`.
    pub fn conf(mut self, name: &str, value: impl Display) -> Self {
        self.0.conf.set(name, value);
        self
    }

    /// Adds a stream. For a watermark or deduplication, put a [`View`] over it.
    pub fn source(mut self, name: &str, connector: Connector) -> Self {
        self.0.sources.push(SourceSpec { name: name.to_owned(), connector: connector.0, ..SourceSpec::default() });
        self
    }

    /// Adds static data. With `refresh`, it is looked at that often, and read again if it has changed.
    pub fn table(mut self, name: &str, connector: Connector, refresh: Option<Duration>) -> Self {
        self.0.tables.push(TableSpec { name: name.to_owned(), connector: connector.0, refresh });
        self
    }

    /// Adds a view, which sees the sources, the tables and the views added before it.
    pub fn view(mut self, view: View) -> Self {
        self.0.views.push(view.0);
        self
    }

    /// Adds a query.
    pub fn query(mut self, query: Query) -> Self {
        self.0.queries.push(query.0);
        self
    }
}

/// A format and its settings: where a source's or a table's rows come from, or where a query's go.
#[derive(Clone, Debug)]
#[must_use]
pub struct Connector(ConnectorSpec);

impl Connector {
    /// A built-in format, such as `json` or `kafka`, or one that you have registered.
    pub fn new(format: &str) -> Self {
        Self(ConnectorSpec::new(format))
    }

    /// Sets the path or URL.
    pub fn path(self, path: impl AsRef<Path>) -> Self {
        Self(ConnectorSpec { path: Some(text(path)), ..self.0 })
    }

    /// Sets the columns, as in `"ts TIMESTAMP, tags ARRAY<STRING>"`.
    pub fn schema(self, schema: &str) -> Self {
        Self(ConnectorSpec { schema: Some(schema.to_owned()), ..self.0 })
    }

    /// Sets the columns that a file sink makes folders of.
    pub fn partition_by(self, columns: &[&str]) -> Self {
        Self(ConnectorSpec { partition_by: owned(columns), ..self.0 })
    }

    /// Sets one of the format's options.
    pub fn option(mut self, name: &str, value: impl Display) -> Self {
        if name.eq_ignore_ascii_case("path") {
            return self.path(value.to_string());
        }
        self.0.options.set(name, value);
        self
    }
}

/// A named step. Whatever the order of the calls, the SQL comes first, then the keyed function, the watermark, the
/// deduplication and the batch window.
#[derive(Clone, Debug)]
#[must_use]
pub struct View(ViewSpec);

impl View {
    /// The rows of this SQL.
    pub fn new(name: &str, sql: &str) -> Self {
        let place = Place::named(&format!("view `{name}`"));
        Self(ViewSpec { name: name.to_owned(), sql: Sql::new(sql), place, ..ViewSpec::default() })
    }

    /// Makes the SQL see only the current batch, as a bounded table.
    pub fn per_batch(self) -> Self {
        Self(ViewSpec { per_batch: true, ..self.0 })
    }

    /// Passes the rows through a [`Keyed`](crate::Keyed) function. It gets these columns as its key, and the others,
    /// in order, as its rows.
    pub fn keyed(self, function: &str, key: &[&str]) -> Self {
        self.call(function, key, None)
    }

    /// As [`keyed`](Self::keyed), for a function of two inputs. The second is the source or earlier view `other`.
    pub fn cogroup(self, function: &str, key: &[&str], other: &str) -> Self {
        self.call(function, key, Some(other.to_owned()))
    }

    /// Declares an event-time column, and how far the watermark trails it.
    pub fn watermark(mut self, column: &str, delay: Duration) -> Self {
        let place = self.0.place.clone();
        self.0.watermark = Some(WatermarkSpec { column: column.to_owned(), delay, place, ..WatermarkSpec::default() });
        self
    }

    /// Keeps the first row of each key. No columns means every column.
    pub fn drop_duplicates(self, columns: &[&str]) -> Self {
        self.deduplicate(columns, false)
    }

    /// Keeps the first row of each key, and forgets the key once the watermark has passed.
    pub fn drop_duplicates_within_watermark(self, columns: &[&str]) -> Self {
        self.deduplicate(columns, true)
    }

    /// Makes the view hold its rows from the last `length`, once every `slide`.
    pub fn batch_window(mut self, length: Extent, slide: Extent) -> Self {
        self.0.batch_window = Some(BatchWindowSpec { length, slide, place: self.0.place.clone() });
        self
    }

    fn call(mut self, function: &str, key: &[&str], cogroup: Option<String>) -> Self {
        let place = self.0.place.clone();
        self.0.keyed = Some(KeyedSpec { function: function.to_owned(), key: owned(key), cogroup, place });
        self
    }

    fn deduplicate(mut self, columns: &[&str], within_watermark: bool) -> Self {
        let place = self.0.place.clone();
        self.0.deduplication = Some(Deduplication { columns: owned(columns), within_watermark, place });
        self
    }
}

/// A query that runs, with its own batches. It needs at least one [`sink`](Self::sink).
#[derive(Clone, Debug)]
#[must_use]
pub struct Query(QuerySpec);

impl Query {
    /// The rows of this SQL, in append mode, as soon as there is data.
    pub fn new(name: &str, sql: &str) -> Self {
        let place = Place::named(&format!("query `{name}`"));
        Self(QuerySpec { name: name.to_owned(), sql: Sql::new(sql), place, ..QuerySpec::default() })
    }

    /// Makes the SQL see only the current batch, as a bounded table.
    pub fn per_batch(self) -> Self {
        Self(QuerySpec { per_batch: true, ..self.0 })
    }

    /// Sets which rows each batch emits.
    pub fn output_mode(self, output_mode: OutputMode) -> Self {
        Self(QuerySpec { output_mode, ..self.0 })
    }

    /// Sets when a batch runs. An interval under a millisecond means as soon as there is data.
    pub fn trigger(self, trigger: Trigger) -> Self {
        let is_instant = matches!(trigger, Trigger::Interval(interval) if interval.as_millis() == 0);
        Self(QuerySpec { trigger: if is_instant { Trigger::Default } else { trigger }, ..self.0 })
    }

    /// Adds a destination. Each batch is computed once, however many there are.
    pub fn sink(mut self, connector: Connector) -> Self {
        self.0.sinks.push(SinkSpec { name: None, connector: connector.0 });
        self
    }

    /// Sets where records that cannot be decoded go.
    pub fn bad_rows(self, connector: Connector) -> Self {
        Self(QuerySpec { bad_rows: Some(connector.0), ..self.0 })
    }

    /// Sets where rows that the watermark kept out go.
    pub fn late_rows(self, connector: Connector) -> Self {
        Self(QuerySpec { late_rows: Some(connector.0), ..self.0 })
    }
}

fn owned(names: &[&str]) -> Vec<String> {
    names.iter().map(|&name| name.to_owned()).collect()
}

fn text(path: impl AsRef<Path>) -> String {
    path.as_ref().to_string_lossy().into_owned()
}
