//! From syntax to a logical plan: names are resolved, and expressions typed, by Spark's rules.
//!
//! The [`Analyzer`] walks relations. Each mention of a view or a common table expression is analyzed afresh, so
//! the plan is a tree in which no column id appears twice. Within one `SELECT`, a [`Binder`](binder::Binder) turns
//! syntax into typed expressions. Whatever is not a plain function (an aggregate, a generator, a window, a subquery)
//! becomes a new column, whose definition waits until a clause needs it.

mod aggregate;
mod analytic;
mod binder;
mod correlation;
mod declared;
mod expression;
mod from;
mod generator;
mod grouping;
mod join;
mod keyed;
mod naming;
mod pending;
mod pivot;
mod query;
mod scope;
mod select;
mod set;
mod subquery;
mod time_window;

use std::fmt::Display;
use std::rc::Rc;

use sqlparser::ast::Cte;
use tidewheel_error::{Error, Result};
use tidewheel_job::Trigger;

pub(crate) use self::scope::{Field, Relation};
use crate::catalog::{Catalog, Statement};
use crate::logical::{Context, Node, Origin, Plan};

/// How many `SELECT`s a query may have once each mention of a view is written out.
const MAX_SELECTS: usize = 2_000;
/// How many columns and expression nodes it may have then.
const MAX_PARTS: usize = 1_000_000;
/// How many steps its longest path may have.
const MAX_HEIGHT: usize = 2_000;

pub(crate) struct Analyzer<'a> {
    catalog: &'a Catalog<'a>,
    pub(crate) context: Context<'a>,
    /// The trigger of the query, or nothing while a view is checked on its own.
    trigger: Option<Trigger>,
    frame: Frame<'a>,
    query_depth: usize,
    expression_depth: usize,
    selects: usize,
    expression_nodes: usize,
}

/// What belongs to the SQL text being analyzed.
struct Frame<'a> {
    statement: Statement,
    owner: Rc<str>,
    per_batch: bool,
    /// The common table expressions in sight, the innermost last.
    ctes: Vec<&'a Cte>,
    /// The columns of the queries around a subquery, the innermost last.
    outer: Vec<Vec<Field>>,
}

impl<'a> Frame<'a> {
    fn new(catalog: &Catalog<'a>, statement: Statement) -> Self {
        let job = &catalog.job;
        let (owner, per_batch) = match statement {
            Statement::View(index) => (format!("view `{}`", job.views[index].name), job.views[index].per_batch),
            Statement::Query(index) => (format!("query `{}`", job.queries[index].name), job.queries[index].per_batch),
        };
        Self { statement, owner: owner.into(), per_batch, ctes: Vec::new(), outer: Vec::new() }
    }
}

/// Analyzes a view or a query, with all that it reads.
pub(crate) fn analyze<'a>(catalog: &'a Catalog<'a>, statement: Statement) -> Result<(Relation, Context<'a>)> {
    let mut analyzer = Analyzer {
        catalog,
        context: Context::new(catalog.extensions, *catalog.session()),
        trigger: None,
        frame: Frame::new(catalog, statement),
        query_depth: 0,
        expression_depth: 0,
        selects: 0,
        expression_nodes: 0,
    };
    let relation = match statement {
        Statement::View(index) => analyzer.view(index)?,
        Statement::Query(index) => {
            analyzer.trigger = Some(catalog.job.queries[index].trigger);
            analyzer.statement(statement)?
        }
    };
    Ok((relation, analyzer.context))
}

impl Analyzer<'_> {
    fn error(&self, offset: usize, message: impl Display) -> Error {
        self.frame.statement.error(&self.catalog.job, offset, &message.to_string())
    }

    /// Points the failure of a function, a cast or a literal at its place.
    fn at<T>(&self, offset: usize, result: Result<T>) -> Result<T> {
        result.map_err(|error| self.error(offset, error))
    }

    fn unsupported(&self, offset: usize, what: &str) -> Error {
        self.error(offset, format_args!("{what} is not supported"))
    }

    fn origin(&self, offset: usize) -> Origin {
        let (job, statement) = (self.catalog.job.clone(), self.frame.statement);
        Origin {
            blame: Rc::new(move |message| statement.error(&job, offset, message)),
            owner: self.frame.owner.clone(),
            per_batch: self.frame.per_batch,
        }
    }

    fn plan(&self, offset: usize, node: Node, inputs: Vec<Plan>) -> Result<Plan> {
        let plan = Plan::new(node, inputs, self.origin(offset));
        self.check_size(offset, &plan)?;
        Ok(plan)
    }

    /// Bounds the time and the stack that all later passes take.
    fn check_size(&self, offset: usize, plan: &Plan) -> Result<()> {
        let excess = if plan.height > MAX_HEIGHT {
            format!("{MAX_HEIGHT} steps one after another")
        } else if self.selects > MAX_SELECTS {
            format!("{MAX_SELECTS} SELECTs and tables")
        } else if self.expression_nodes + self.context.column_count() > MAX_PARTS {
            format!("{MAX_PARTS} columns and operators")
        } else {
            return Ok(());
        };
        Err(self.error(
            offset,
            format_args!("the query is too large: with each mention of a view written out, it has over {excess}"),
        ))
    }
}
