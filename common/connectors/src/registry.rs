//! From the name of a format to a connector.

use std::collections::BTreeMap;
use std::fmt::{self, Debug};
use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tidewheel_error::Result;
use tidewheel_functions::Session;
use tidewheel_job::{ConnectorSpec, OutputMode, suggestion};

use crate::{MemoryTables, Sink, Source, Table};

/// What a job says about a source or a table.
#[derive(Clone, Debug)]
pub struct SourceRequest<'a> {
    /// Its format, path and options.
    pub spec: &'a ConnectorSpec,
    /// The folder that relative paths start at.
    pub base: &'a Path,
    /// The spec's schema, parsed.
    pub schema: Option<SchemaRef>,
    /// How far the data may decide the columns.
    pub schema_rule: SchemaRule,
    /// The names of all the job's queries that read it, directly or through views. It may be empty if only one does.
    pub queries: Vec<String>,
    /// The job's settings.
    pub session: &'a Session,
}

/// How far a connector may look at its data to settle its columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SchemaRule {
    /// The job must declare them, though `key=value` folders may add more.
    Declared,
    /// If the job declares none, they are inferred.
    Inferred,
    /// The schema is the one that this connector gave when the job was first checked. Nothing is looked
    /// at, so every process agrees on it whatever has happened to the data since.
    Pinned,
}

/// What a job says about a sink.
#[derive(Clone, Debug)]
pub struct SinkRequest<'a> {
    /// Its format, path and options.
    pub spec: &'a ConnectorSpec,
    /// The folder that relative paths start at.
    pub base: &'a Path,
    /// The columns of the rows that it will get.
    pub schema: SchemaRef,
    /// Which rows those are.
    pub output_mode: OutputMode,
    /// The job's settings.
    pub session: &'a Session,
}

impl SinkRequest<'_> {
    /// Refuses `path` and `partition_by`, for a sink that writes no files.
    pub fn refuse_file_keys(&self) -> Result<()> {
        let spec = self.spec;
        let keys = [("path", spec.path.is_some()), ("partition_by", !spec.partition_by.is_empty())];
        match keys.iter().find(|(_, is_set)| *is_set) {
            Some((key, _)) => Err(spec.error(key, format_args!("a {} sink takes no `{key}`; remove it", spec.format))),
            None => Ok(()),
        }
    }
}

type SourceFactory = Arc<dyn Fn(&SourceRequest<'_>) -> Result<Arc<dyn Source>> + Send + Sync>;
type TableFactory = Arc<dyn Fn(&SourceRequest<'_>) -> Result<Arc<dyn Table>> + Send + Sync>;
type SinkFactory = Arc<dyn Fn(&SinkRequest<'_>) -> Result<Arc<dyn Sink>> + Send + Sync>;

/// The formats that a job may name. Names are case-insensitive, and a later one replaces an earlier.
#[derive(Clone)]
pub struct ConnectorRegistry {
    sources: BTreeMap<String, SourceFactory>,
    tables: BTreeMap<String, TableFactory>,
    sinks: BTreeMap<String, SinkFactory>,
    memory: MemoryTables,
}

impl ConnectorRegistry {
    /// Every connector that comes with Tidewheel.
    pub fn built_in() -> Self {
        let memory = MemoryTables::default();
        let mut registry =
            Self { sources: BTreeMap::new(), tables: BTreeMap::new(), sinks: BTreeMap::new(), memory: memory.clone() };
        crate::file::register(&mut registry);
        registry.register_source("http", crate::http::source::source);
        registry.register_source("kafka", crate::kafka::source::source);
        #[cfg(feature = "kinesis")]
        registry.register_source("kinesis", crate::kinesis::source);
        registry.register_source("rate", crate::rate::per_second);
        registry.register_source("rate-micro-batch", crate::rate::per_batch);
        registry.register_source("socket", crate::socket::source);
        registry.register_sink("http", crate::http::sink::sink);
        registry.register_sink("kafka", crate::kafka::sink::sink);
        registry.register_sink("postgres", crate::postgres::sink);
        registry.register_sink("console", crate::console::sink);
        registry.register_sink("memory", move |request| memory.sink(request));
        registry.register_sink("noop", crate::noop::sink);
        registry
    }

    /// What the `memory` sinks have been given.
    pub fn memory_tables(&self) -> &MemoryTables {
        &self.memory
    }

    /// Adds a kind of source. `make` checks the options and has no side effects.
    pub fn register_source(
        &mut self,
        format: &str,
        make: impl Fn(&SourceRequest<'_>) -> Result<Arc<dyn Source>> + Send + Sync + 'static,
    ) {
        self.sources.insert(format.to_ascii_lowercase(), Arc::new(make));
    }

    /// Adds a kind of table. `make` checks the options and has no side effects.
    pub fn register_table(
        &mut self,
        format: &str,
        make: impl Fn(&SourceRequest<'_>) -> Result<Arc<dyn Table>> + Send + Sync + 'static,
    ) {
        self.tables.insert(format.to_ascii_lowercase(), Arc::new(make));
    }

    /// Adds a kind of sink. `make` checks the options and has no side effects.
    pub fn register_sink(
        &mut self,
        format: &str,
        make: impl Fn(&SinkRequest<'_>) -> Result<Arc<dyn Sink>> + Send + Sync + 'static,
    ) {
        self.sinks.insert(format.to_ascii_lowercase(), Arc::new(make));
    }

    /// Makes a source.
    pub fn source(&self, request: &SourceRequest<'_>) -> Result<Arc<dyn Source>> {
        find(&self.sources, "source", request.spec)?(request)
    }

    /// Makes a table.
    pub fn table(&self, request: &SourceRequest<'_>) -> Result<Arc<dyn Table>> {
        find(&self.tables, "table", request.spec)?(request)
    }

    /// Makes a sink.
    pub fn sink(&self, request: &SinkRequest<'_>) -> Result<Arc<dyn Sink>> {
        find(&self.sinks, "sink", request.spec)?(request)
    }
}

fn find<'a, F>(factories: &'a BTreeMap<String, F>, role: &str, spec: &ConnectorSpec) -> Result<&'a F> {
    let format = spec.format.to_ascii_lowercase();
    factories.get(&format).ok_or_else(|| {
        let hint = suggestion(&format, factories.keys().map(String::as_str));
        spec.error("format", format_args!("there is no {role} format `{format}`{hint}"))
    })
}

impl Default for ConnectorRegistry {
    fn default() -> Self {
        Self::built_in()
    }
}

impl Debug for ConnectorRegistry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConnectorRegistry")
            .field("sources", &self.sources.keys())
            .field("tables", &self.tables.keys())
            .field("sinks", &self.sinks.keys())
            .finish_non_exhaustive()
    }
}
