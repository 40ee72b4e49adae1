//! Stages: the stretches of row-by-row work between shuffles.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tidewheel_functions::Expr;

use super::{JoinKind, OperatorPlan, WindowSpec};

/// A tree of stages and operators. Exactly one stage reads each operator.
#[derive(Clone, Debug, Default)]
pub struct Dataflow {
    /// Stages that feed the same operator give it their rows in this order. Each branch of a union is a stage.
    pub stages: Vec<Stage>,
    /// Each comes after those that feed it.
    pub operators: Vec<OperatorPlan>,
}

/// Work that needs no shuffle and keeps nothing between rows.
#[derive(Clone, Debug)]
pub struct Stage {
    /// Where its rows come from.
    pub input: StageInput,
    /// What it does to them.
    pub steps: Vec<Step>,
    /// Where they go.
    pub output: StageOutput,
}

/// Where a stage's rows come from.
#[derive(Clone, Debug)]
pub enum StageInput {
    /// The batch's part of a stream.
    Source {
        /// A position in the query's sources.
        source: usize,
        /// The columns to decode.
        columns: Vec<usize>,
    },
    /// All of a table.
    Table {
        /// A position in the query's tables.
        table: usize,
        /// The columns to decode.
        columns: Vec<usize>,
    },
    /// One row with no columns, as a `SELECT` with no `FROM` reads.
    OneRow,
    /// What the operator at this position emits.
    Operator(usize),
}

/// Where a stage's rows go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StageOutput {
    /// To the owners of their keys.
    Operator {
        /// A position in the dataflow's operators.
        operator: usize,
        /// Which of that operator's inputs.
        input: usize,
    },
    /// Out of the dataflow.
    Result,
}

/// One thing that a stage does to its rows.
#[derive(Clone, Debug)]
pub enum Step {
    /// Keeps the rows for which this is true.
    Filter(Expr),
    /// Replaces the columns.
    Project {
        /// The new columns.
        columns: Vec<Expr>,
        /// Their names and types.
        schema: SchemaRef,
    },
    /// Makes a row of each element of an array or a map.
    Generate(Generator),
    /// Makes a row for each window that a time falls in, with the window as a last column.
    Windows {
        /// A timestamp. A row with none is dropped.
        time: Expr,
        /// The windows.
        spec: WindowSpec,
        /// The columns after this step.
        schema: SchemaRef,
    },
    /// Measures event time for a declared watermark, and changes no row.
    Watermark {
        /// A position in the query's watermarks.
        watermark: usize,
        /// A timestamp.
        time: Expr,
    },
    /// Joins each row to static data.
    Lookup(Arc<LookupJoin>),
    /// Drops every row unless the batch id plus one is a multiple of this.
    OnlyEvery(u64),
}

/// `explode` and its relatives. The output is the kept columns, the position if asked for, then the element.
#[derive(Clone, Debug)]
pub struct Generator {
    /// An array, or a map, whose element is two columns: the key and the value.
    pub collection: Expr,
    /// The input columns to repeat for each element.
    pub keep: Vec<usize>,
    /// Whether to give each element's position, as an `INT` from 0.
    pub position: bool,
    /// Whether an array's struct element becomes a column for each field, as in `inline`.
    pub inline: bool,
    /// Whether a null or empty collection gives one row of nulls.
    pub outer: bool,
    /// The columns after this step.
    pub schema: SchemaRef,
}

/// A join of a stage's rows (the left side) to static data (the right), which each executor loads once.
#[derive(Clone, Debug)]
pub struct LookupJoin {
    /// Inner, left, semi, anti or mark.
    pub kind: JoinKind,
    /// What computes the right side. It reads no source and keeps no state.
    pub table: Dataflow,
    /// The right side's columns.
    pub table_schema: SchemaRef,
    /// The equality keys of the left side. With none, every pair is a candidate.
    pub keys: Vec<Expr>,
    /// The equality keys of the right side, of the same types.
    pub table_keys: Vec<Expr>,
    /// For each key, whether null equals null, as under `<=>`.
    pub null_safe: Vec<bool>,
    /// The rest of the condition, over the left columns and then the right.
    pub condition: Option<Expr>,
    /// The columns after this step.
    pub schema: SchemaRef,
}
