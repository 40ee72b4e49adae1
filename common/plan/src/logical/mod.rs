//! The logical plan: what a query means, with nothing of job files or of stages.
//!
//! Every column has an id that is unique in the query, and expressions name columns by id. A node adds columns and
//! lets those below it through, unless it is one that cannot, such as an aggregate. Which of them SQL can see is the
//! analyzer's concern, and which of them are carried is decided by pruning. So a filter can move, and a column can be
//! taken from far below, without anything being renumbered.

mod context;
pub(crate) mod expression;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::rc::Rc;
use std::sync::Arc;

use tidewheel_aggregates::{AggregateFunction, AnalyticCall};
use tidewheel_error::Error;
use tidewheel_functions::Expr;

pub(crate) use self::context::{Context, Role};
use crate::physical::{BatchWindow, JoinKind, Keyed, WindowSpec};

/// A position in the [`Context`]'s columns.
pub(crate) type ColumnId = usize;

pub(crate) type Columns = BTreeSet<ColumnId>;

/// A node and what feeds it.
#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) node: Node,
    pub(crate) inputs: Vec<Plan>,
    pub(crate) origin: Origin,
    /// Whether its rows come from a stream, and so differ from batch to batch.
    pub(crate) streams: bool,
    /// The length of the longest path to a leaf.
    pub(crate) height: usize,
    /// The columns that the nodes above need. Pruning fills this in.
    pub(crate) output: Columns,
    /// For each input of a node that may drop late rows: the column that holds the row for the `late_rows` sink.
    pub(crate) late_rows: Vec<Option<ColumnId>>,
}

/// Where a node was asked for.
#[derive(Clone)]
pub(crate) struct Origin {
    /// Makes a refusal that points there.
    pub(crate) blame: Rc<dyn Fn(&str) -> Error>,
    /// The source, view or query, as in "view `words`".
    pub(crate) owner: Rc<str>,
    /// Whether the node takes each batch as a whole table.
    pub(crate) per_batch: bool,
}

#[derive(Clone)]
pub(crate) enum Node {
    /// A stream, with an id for each of its columns.
    Source(usize, Vec<ColumnId>),
    /// Static data, likewise.
    Table(usize, Vec<ColumnId>),
    OneRow,
    /// Keeps the rows for which all of these hold. They are tested in order.
    Filter(Vec<Expr>),
    /// Adds columns, none of which uses another.
    Extend(Vec<(ColumnId, Expr)>),
    Generate(Generate),
    Windows(TimeWindow),
    Watermark(Watermark),
    Aggregate(Aggregate),
    Deduplicate {
        keys: Vec<ColumnId>,
        /// The event time, if a key is forgotten once the watermark has passed its first row.
        within: Option<ColumnId>,
    },
    Join(Join),
    /// Each column, and the column of each input that it takes.
    Union(Vec<(ColumnId, Vec<ColumnId>)>),
    Limit {
        offset: u64,
        count: Option<u64>,
    },
    Sort(Vec<Order>),
    Analytic(Analytic),
    Repartition {
        partitions: u32,
        keys: Vec<ColumnId>,
    },
    BatchWindow(BatchWindow),
    OnlyEvery(u64),
    Keyed(KeyedCall),
}

/// A user's function with state for each key. No column of its inputs gets past it.
#[derive(Clone)]
pub(crate) struct KeyedCall {
    pub(crate) function: Keyed,
    pub(crate) sides: Vec<KeyedSide>,
    pub(crate) columns: Vec<ColumnId>,
}

/// What a keyed function takes from one input, cast to its types.
#[derive(Clone)]
pub(crate) struct KeyedSide {
    pub(crate) keys: Vec<Expr>,
    pub(crate) columns: Vec<Expr>,
    /// The time by which a row is late, if the function has event-time timeouts.
    pub(crate) time: Option<Expr>,
}

#[derive(Clone)]
pub(crate) struct Generate {
    pub(crate) collection: Expr,
    pub(crate) position: Option<ColumnId>,
    pub(crate) elements: Vec<ColumnId>,
    pub(crate) inline: bool,
    pub(crate) outer: bool,
}

#[derive(Clone)]
pub(crate) struct TimeWindow {
    pub(crate) column: ColumnId,
    pub(crate) time: Expr,
    pub(crate) spec: WindowSpec,
}

#[derive(Clone)]
pub(crate) struct Watermark {
    /// A position in the context's watermarks.
    pub(crate) index: usize,
    pub(crate) column: ColumnId,
    /// The columns of the source or view that declares it.
    pub(crate) row: Vec<(String, ColumnId)>,
}

/// Its keys keep their ids.
#[derive(Clone)]
pub(crate) struct Aggregate {
    pub(crate) grouping: Grouping,
    pub(crate) keys: Vec<ColumnId>,
    pub(crate) calls: Vec<AggregateCall>,
}

/// What makes a group, beside the keys.
#[derive(Clone)]
pub(crate) enum Grouping {
    Keys,
    Window(TimeWindow),
    /// The column holds each row's own session on the way in, and the merged one on the way out.
    Session(ColumnId),
    Batches(BatchWindow),
}

#[derive(Clone)]
pub(crate) struct AggregateCall {
    pub(crate) column: ColumnId,
    pub(crate) function: Arc<dyn AggregateFunction>,
    pub(crate) arguments: Vec<Expr>,
    pub(crate) filter: Option<Expr>,
    pub(crate) distinct: bool,
    /// The function's name, with whatever else changes its result but is no argument.
    pub(crate) name: String,
    /// The arguments as they were written, constants included.
    pub(crate) written: Vec<Expr>,
}

#[derive(Clone)]
pub(crate) struct Join {
    pub(crate) kind: JoinKind,
    pub(crate) condition: Vec<Expr>,
    /// The column that a mark join adds.
    pub(crate) mark: Option<ColumnId>,
    /// Whether it stands for a subquery in an expression.
    pub(crate) is_subquery: bool,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Order {
    pub(crate) value: Expr,
    pub(crate) descending: bool,
    pub(crate) nulls_first: bool,
}

#[derive(Clone)]
pub(crate) struct Analytic {
    pub(crate) partition: Vec<Expr>,
    pub(crate) order: Vec<Order>,
    pub(crate) calls: Vec<(ColumnId, AnalyticCall, Vec<Expr>)>,
}

impl Plan {
    pub(crate) fn new(node: Node, inputs: Vec<Self>, origin: Origin) -> Self {
        Self {
            streams: matches!(node, Node::Source(..)) || inputs.iter().any(|input| input.streams),
            height: 1 + inputs.iter().map(|input| input.height).max().unwrap_or(0),
            node,
            inputs,
            origin,
            output: Columns::new(),
            late_rows: Vec::new(),
        }
    }

    /// Puts a node that can never be refused on top.
    pub(crate) fn then(self, node: Node) -> Self {
        let origin = self.origin.clone();
        Self::new(node, vec![self], origin)
    }

    pub(crate) fn filter(self, conjuncts: Vec<Expr>) -> Self {
        if conjuncts.is_empty() { self } else { self.then(Node::Filter(conjuncts)) }
    }

    pub(crate) fn extend(self, columns: Vec<(ColumnId, Expr)>) -> Self {
        if columns.is_empty() { self } else { self.then(Node::Extend(columns)) }
    }

    /// The same node over changed inputs.
    pub(crate) fn map_inputs(mut self, change: impl FnMut(Self) -> Self) -> Self {
        self.inputs = self.inputs.into_iter().map(change).collect();
        self
    }

    /// The first input, without the node.
    pub(crate) fn into_input(mut self) -> Self {
        self.inputs.swap_remove(0)
    }

    /// This node and all below it, each before its inputs.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Self> {
        let mut waiting = vec![self];
        std::iter::from_fn(move || {
            let plan = waiting.pop()?;
            waiting.extend(plan.inputs.iter().rev());
            Some(plan)
        })
    }

    /// Every column that this node or one below it adds.
    pub(crate) fn defined(&self) -> Columns {
        self.nodes().flat_map(|plan| plan.node.adds()).collect()
    }

    /// The position in the job of each source that it reads, once for each mention.
    pub(crate) fn sources(&self) -> impl Iterator<Item = usize> {
        self.nodes().filter_map(|plan| if let Node::Source(index, _) = plan.node { Some(index) } else { None })
    }

    pub(crate) fn has_watermark(&self) -> bool {
        self.nodes().any(|plan| matches!(plan.node, Node::Watermark(_)))
    }

    /// Whether the node works on the stream as a whole, as opposed to a table or one batch.
    pub(crate) fn spans_batches(&self) -> bool {
        self.streams && !self.origin.per_batch
    }

    pub(crate) fn is_streaming_aggregate(&self) -> bool {
        matches!(self.node, Node::Aggregate(_)) && self.spans_batches()
    }

    pub(crate) fn is_keyed(&self) -> bool {
        matches!(self.node, Node::Keyed(_))
    }

    pub(crate) fn is_stream_join(&self) -> bool {
        matches!(self.node, Node::Join(_)) && self.spans_batches() && self.inputs.iter().all(|input| input.streams)
    }

    pub(crate) fn refuse(&self, message: impl Display) -> Error {
        (self.origin.blame)(&message.to_string())
    }
}

impl Node {
    /// The columns that it adds.
    pub(crate) fn adds(&self) -> Vec<ColumnId> {
        match self {
            Self::Source(_, columns) | Self::Table(_, columns) => columns.clone(),
            Self::Extend(columns) => columns.iter().map(|(column, _)| *column).collect(),
            Self::Generate(generate) => generate.position.iter().chain(&generate.elements).copied().collect(),
            Self::Windows(window) => vec![window.column],
            Self::Aggregate(aggregate) => {
                let window =
                    if let Grouping::Window(window) = &aggregate.grouping { Some(window.column) } else { None };
                window.into_iter().chain(aggregate.calls.iter().map(|call| call.column)).collect()
            }
            Self::Keyed(call) => call.columns.clone(),
            Self::Join(join) => join.mark.into_iter().collect(),
            Self::Union(columns) => columns.iter().map(|(column, _)| *column).collect(),
            Self::Analytic(analytic) => analytic.calls.iter().map(|(column, ..)| *column).collect(),
            _ => Vec::new(),
        }
    }

    /// The expressions that it evaluates.
    pub(crate) fn expressions(&self) -> Vec<&Expr> {
        match self {
            Self::Filter(conjuncts) | Self::Join(Join { condition: conjuncts, .. }) => conjuncts.iter().collect(),
            Self::Extend(columns) => columns.iter().map(|(_, expr)| expr).collect(),
            Self::Generate(generate) => vec![&generate.collection],
            Self::Windows(window) => vec![&window.time],
            Self::Aggregate(aggregate) => {
                let time = if let Grouping::Window(window) = &aggregate.grouping { Some(&window.time) } else { None };
                let calls = aggregate.calls.iter().flat_map(|call| call.arguments.iter().chain(&call.filter));
                time.into_iter().chain(calls).collect()
            }
            Self::Keyed(call) => {
                call.sides.iter().flat_map(|side| side.keys.iter().chain(&side.columns).chain(&side.time)).collect()
            }
            Self::Sort(order) => order.iter().map(|order| &order.value).collect(),
            Self::Analytic(Analytic { partition, order, calls }) => {
                let arguments = calls.iter().flat_map(|(.., arguments)| arguments);
                partition.iter().chain(order.iter().map(|order| &order.value)).chain(arguments).collect()
            }
            _ => Vec::new(),
        }
    }

    /// The columns that it reads.
    pub(crate) fn uses(&self) -> Columns {
        let mut columns = expression::columns_of(self.expressions());
        match self {
            Self::Watermark(Watermark { column, .. }) => columns.extend([column]),
            Self::Aggregate(Aggregate { keys, grouping: Grouping::Session(session), .. }) => {
                columns.extend(keys.iter().chain([session]));
            }
            Self::Aggregate(Aggregate { keys, .. }) | Self::Repartition { keys, .. } => columns.extend(keys),
            Self::Deduplicate { keys, within } => columns.extend(keys.iter().chain(within)),
            Self::Union(union) => columns.extend(union.iter().flat_map(|(_, taken)| taken)),
            _ => {}
        }
        columns
    }
}

impl Aggregate {
    /// The window or the session, if it has one, and then the keys.
    pub(crate) fn group_columns(&self) -> impl Iterator<Item = ColumnId> {
        let window = match &self.grouping {
            Grouping::Window(TimeWindow { column, .. }) | Grouping::Session(column) => Some(*column),
            Grouping::Keys | Grouping::Batches(_) => None,
        };
        window.into_iter().chain(self.keys.iter().copied())
    }
}
