//! Operators: the work that needs all rows of a key in one place.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tidewheel_aggregates::{AggregateFunction, AnalyticCall};
use tidewheel_functions::Expr;

/// An operator, which runs once in each partition on the keys that the partition owns.
#[derive(Clone, Debug)]
pub struct OperatorPlan {
    /// What it does.
    pub kind: OperatorKind,
    /// One input, or a join's left and right.
    pub inputs: Vec<OperatorInput>,
    /// The columns that it emits.
    pub schema: SchemaRef,
    /// What it keeps between batches. With `None` it treats each batch as a whole table, and keeps nothing.
    pub state: Option<StatePlan>,
    /// How much lower than the query's its two watermarks are, because of the joins before it.
    pub hold_back_ms: i64,
}

/// What an operator keeps between batches.
#[derive(Clone, Debug)]
pub struct StatePlan {
    /// Unique in the query, stable across accepted changes, and safe in a file's name: `0-aggregate`.
    pub name: String,
    /// Spark's name for the operator in progress reports, such as `stateStoreSave`.
    pub progress_name: &'static str,
    /// What bounds the state, in words, or `None` if nothing does.
    pub bound: Option<String>,
}

/// How rows reach an operator. The expressions are over the last columns of each stage that feeds it.
#[derive(Clone, Debug)]
pub struct OperatorInput {
    /// What decides a row's partition. With no keys, every row goes to the same one.
    pub keys: Vec<Expr>,
    /// The names and types of the keys.
    pub key_schema: SchemaRef,
    /// The row's time, where the operator needs one.
    pub time: Option<InputTime>,
    /// The columns that are shuffled along with the key.
    pub columns: Vec<Expr>,
    /// Their names and types. Names are unique, and state that holds these columns knows them by name.
    pub schema: SchemaRef,
    /// If the query has a `late_rows` sink: that sink's columns, for a row that this input drops as late.
    pub late_row: Option<Vec<Expr>>,
}

/// The time of an operator's input row.
#[derive(Clone, Debug)]
pub struct InputTime {
    /// A timestamp. For a session it is the row's time plus its gap; for a window column, the window's end.
    pub time: Expr,
    /// Whether a row is dropped if this time, or the end of its last window, is at or before the late watermark.
    pub drops_late: bool,
    /// If set, the row's state goes once this time (or its window's or session's end), plus this many
    /// microseconds, is at or before the eviction watermark.
    pub expires_after_us: Option<i64>,
    /// Whether a row with no time expires as if its time were the epoch. Otherwise it never does. It is never late.
    pub null_expires: bool,
}

/// What an operator does.
#[derive(Clone, Debug)]
pub enum OperatorKind {
    /// Emits the window (unless grouping by keys alone), the keys, then each call's result.
    Aggregate(Aggregate),
    /// Emits the columns of the first row of each key.
    Deduplicate,
    /// Emits the left columns, then what [`JoinKind`] says.
    Join(Join),
    /// Emits `count` rows after skipping `offset`, counted across batches if it has state.
    Limit {
        /// The rows to skip.
        offset: u64,
        /// The rows to emit.
        count: u64,
    },
    /// Emits the batch's rows in order, less the first `offset`, and no more than `limit`.
    Sort {
        /// The order.
        keys: Vec<SortKey>,
        /// The rows to skip.
        offset: u64,
        /// The most rows to emit.
        limit: Option<u64>,
    },
    /// Emits each row's columns, then each call's result over the rows of the same key.
    Analytic(Analytic),
    /// Emits its rows unchanged. With no keys they are dealt evenly over at most this many partitions.
    Repartition(u32),
    /// Emits the rows of the last few batches.
    BatchWindow(BatchWindow),
    /// Emits what a user's function makes of each key's rows and state. It always has state.
    Keyed(super::Keyed),
}

/// Aggregation.
#[derive(Clone, Debug)]
pub struct Aggregate {
    /// What makes a group, beside the keys.
    pub grouping: Grouping,
    /// The functions.
    pub calls: Vec<AggregateCall>,
    /// Which groups a batch emits.
    pub emit: Emit,
}

/// What makes a group, beside the keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grouping {
    /// Nothing. If the input has a time, the keys decide it.
    Keys,
    /// Each window that the input's time falls in.
    Window(WindowSpec),
    /// Each session. A row's own starts at this input column and ends at the input's time. A row whose
    /// session is null or empty is dropped.
    Session {
        /// A position in the input's columns.
        start: usize,
    },
    /// The last few batches. Nothing is emitted for the window, and nothing at all unless it fires.
    Batches(BatchWindow),
}

/// Which groups an aggregate emits in a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Emit {
    /// Those that it evicts: append mode.
    Closed,
    /// Those that had input: update mode.
    Touched,
    /// All: complete mode, and aggregates with no state.
    All,
}

/// One aggregate function and its arguments.
#[derive(Clone, Debug)]
pub struct AggregateCall {
    /// What it computes, such as `sum(amount)`. It is unique in the operator, and state knows it by this.
    pub name: String,
    /// The function.
    pub function: Arc<dyn AggregateFunction>,
    /// Positions in the input's columns.
    pub arguments: Vec<usize>,
    /// The position of a boolean column that must be true for a row to count.
    pub filter: Option<usize>,
}

/// Tumbling or sliding windows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WindowSpec {
    /// Each window's length. It is positive.
    pub length_us: i64,
    /// The time between starts. It is positive and no more than the length.
    pub slide_us: i64,
    /// How long after the epoch one of the windows starts.
    pub offset_us: i64,
}

/// A window over batches. It fires when the batch id plus one is a multiple of the slide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchWindow {
    /// How many batches it holds.
    pub length: u64,
    /// How many batches apart it fires.
    pub slide: u64,
}

/// A join of two shuffled inputs on their keys.
#[derive(Clone, Debug)]
pub struct Join {
    /// Which rows it emits.
    pub kind: JoinKind,
    /// For each key, whether null equals null, as under `<=>`.
    pub null_safe: Vec<bool>,
    /// The rest of the condition, over the left columns and then the right.
    pub condition: Option<Expr>,
    /// The left side, then the right.
    pub sides: [JoinSide; 2],
}

/// What a join knows about one of its sides.
#[derive(Clone, Debug, Default)]
pub struct JoinSide {
    /// The part of the condition that concerns this side's columns alone. A row that fails it is unmatched at once.
    pub filter: Option<Expr>,
}

/// Which rows a join emits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    /// Each matching pair.
    Inner,
    /// Each matching pair, and unmatched left rows with nulls.
    Left,
    /// Each matching pair, and unmatched right rows with nulls.
    Right,
    /// Each matching pair, and the unmatched rows of both sides with nulls.
    Full,
    /// Each left row that has a match, once, with no right columns.
    Semi,
    /// Each left row that has no match, with no right columns.
    Anti,
    /// Each left row, once, with a boolean column that says whether it has a match.
    Mark,
}

/// One level of a sort order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SortKey {
    /// A position in the input's columns.
    pub column: usize,
    /// Whether larger values come first.
    pub descending: bool,
    /// Whether nulls come first.
    pub nulls_first: bool,
}

/// Functions with an `OVER` clause that share their partitioning (the input's keys) and their order.
#[derive(Clone, Debug)]
pub struct Analytic {
    /// The order within each key.
    pub order: Vec<SortKey>,
    /// The functions.
    pub calls: Vec<AnalyticCall>,
}
