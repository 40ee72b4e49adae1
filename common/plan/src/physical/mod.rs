//! The plan that drivers and executors run.
//!
//! Compiling is deterministic, so each of them compiles the job for itself and all agree on positions.

mod dataflow;
mod keyed;
mod operator;

use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
pub use dataflow::{Dataflow, Generator, LookupJoin, Stage, StageInput, StageOutput, Step};
pub use keyed::{KeyState, Keyed, KeyedFunction, KeyedInput, KeyedOutput, KeyedRows, KeyedShape, Timeout};
pub use operator::{
    Aggregate, AggregateCall, Analytic, BatchWindow, Emit, Grouping, InputTime, Join, JoinKind, JoinSide,
    OperatorInput, OperatorKind, OperatorPlan, SortKey, StatePlan, WindowSpec,
};
use tidewheel_connectors::{Sink, Source, Table};
use tidewheel_job::{OutputMode, Trigger};

use crate::StateSignature;

/// One query, ready to run.
#[derive(Clone, Debug)]
pub struct QueryPlan {
    /// The query's name.
    pub name: String,
    /// Which rows it emits.
    pub output_mode: OutputMode,
    /// When it runs a batch.
    pub trigger: Trigger,
    /// `spark.sql.shuffle.partitions`, if it is set. The default is one partition for each core.
    pub partitions: Option<u32>,
    /// How many key groups a new checkpoint gets.
    pub key_groups: u32,
    /// The streams that it reads, each once.
    pub sources: Vec<SourcePlan>,
    /// The tables that it reads, each once.
    pub tables: Vec<TablePlan>,
    /// The watermarks that it declares.
    pub watermarks: Vec<WatermarkPlan>,
    /// How they combine.
    pub watermark_policy: WatermarkPolicy,
    /// Whether a watermark that advances is reason enough for a batch.
    pub evicts_by_watermark: bool,
    /// Whether an interval trigger runs a batch even with no input, as a batch window needs.
    pub runs_every_interval: bool,
    /// The work.
    pub dataflow: Dataflow,
    /// The result's columns.
    pub schema: SchemaRef,
    /// Where rows go.
    pub sinks: Vec<SinkPlan>,
    /// What the user should know before it starts, such as state that is never evicted.
    pub warnings: Vec<String>,
    /// What its state means, which a checkpoint keeps so as to refuse a job that would misread it.
    pub signature: StateSignature,
}

/// A stream that a query reads.
#[derive(Clone, Debug)]
pub struct SourcePlan {
    /// Its name in the job, by which the checkpoint knows it.
    pub name: String,
    /// Its format, such as `json`.
    pub format: String,
    /// The connector.
    pub source: Arc<dyn Source>,
}

/// Static data that a query reads.
#[derive(Clone, Debug)]
pub struct TablePlan {
    /// Its name in the job.
    pub name: String,
    /// How often to look for a change.
    pub refresh: Option<Duration>,
    /// The connector.
    pub table: Arc<dyn Table>,
}

/// A declared watermark.
#[derive(Clone, Debug)]
pub struct WatermarkPlan {
    /// The source or view that declares it, by which the checkpoint knows it.
    pub name: String,
    /// The event-time column.
    pub column: String,
    /// How far it trails the largest time seen.
    pub delay_ms: i64,
    /// Times further ahead of the batch's time do not move it.
    pub max_future_ms: Option<i64>,
    /// After this long with no rows it advances with the clock.
    pub idle_timeout_ms: Option<i64>,
}

/// How a query's watermark follows from those that it declares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WatermarkPolicy {
    /// The slowest.
    Min,
    /// The fastest.
    Max,
}

/// A destination of a query.
#[derive(Clone, Debug)]
pub struct SinkPlan {
    /// Unique in the query, stable across runs, and safe as a folder's name.
    pub name: String,
    /// Its format, such as `parquet`.
    pub format: String,
    /// Which rows it gets.
    pub role: SinkRole,
    /// The columns that it gets.
    pub schema: SchemaRef,
    /// The connector.
    pub sink: Arc<dyn Sink>,
}

/// Which of a query's rows a sink gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SinkRole {
    /// The result.
    Result,
    /// Records that could not be decoded: `source STRING, position STRING, reason STRING, raw BINARY`.
    BadRows,
    /// Rows that the watermark kept out of the result.
    LateRows,
}
