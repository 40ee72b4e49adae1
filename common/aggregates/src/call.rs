//! A call of an aggregate or analytic function, as the SQL wrote it.

use tidewheel_functions::Expr;

/// A call whose arguments are resolved, but not yet cast to the types that the function takes.
#[derive(Clone, Debug, Default)]
pub struct CallSpec {
    /// The function's name, in any case.
    pub name: String,
    /// The arguments. `count(*)` has none.
    pub arguments: Vec<Expr>,
    /// Whether it says `DISTINCT`.
    pub distinct: bool,
    /// Whether it says `IGNORE NULLS`.
    pub ignore_nulls: bool,
    /// Its `WITHIN GROUP (ORDER BY ...)` clause, or nothing.
    pub within_group: Vec<OrderBy>,
}

/// One level of an `ORDER BY`.
#[derive(Clone, Debug)]
pub struct OrderBy {
    /// What is compared.
    pub value: Expr,
    /// Whether larger values come first.
    pub descending: bool,
    /// Whether nulls come first.
    pub nulls_first: bool,
}

/// What an analytic function needs to know of its `OVER` clause.
#[derive(Clone, Debug, Default)]
pub struct Over {
    /// The order within a partition.
    pub order: Vec<OrderBy>,
    /// The frame, if the clause gives one.
    pub frame: Option<FrameSpec>,
}

/// `ROWS BETWEEN start AND end`, or the same with `RANGE`.
#[derive(Clone, Debug)]
pub struct FrameSpec {
    /// Whether it says `RANGE`, not `ROWS`.
    pub range: bool,
    /// The first row of the frame.
    pub start: FrameBound,
    /// The last row of the frame.
    pub end: FrameBound,
}

/// One end of a frame.
#[derive(Clone, Debug)]
pub enum FrameBound {
    /// `UNBOUNDED PRECEDING` as a start, `UNBOUNDED FOLLOWING` as an end.
    Unbounded,
    /// This constant distance before the current row.
    Preceding(Expr),
    /// `CURRENT ROW`.
    CurrentRow,
    /// This constant distance after the current row.
    Following(Expr),
}
