//! What is known of a column in every row of a plan, and so of a column that a join makes equal to it.

use tidewheel_error::Result;
use tidewheel_functions::Expr;

use super::filters::MAX_INLINED_NODES;
use super::subqueries::Subquery;
use crate::logical::expression::{as_call, as_column, is_within, replace};
use crate::logical::{ColumnId, Context, Node, Plan};
use crate::physical::JoinKind;

/// As in Spark, only so many facts about a plan are remembered.
const MAX_FACTS: usize = 100;

/// A test that rows are known to pass.
#[derive(Clone)]
pub(super) enum Fact {
    Condition(Expr),
    /// A subquery, and the one column that it tests.
    Subquery(ColumnId, Box<Subquery>),
}

impl Fact {
    /// Those of these conjuncts that give the same answer wherever and whenever they are tested.
    pub(super) fn among(conjuncts: &[Expr]) -> Vec<Self> {
        let lasting = conjuncts.iter().filter(|conjunct| conjunct.is_deterministic() && !conjunct.uses_batch_time());
        lasting.cloned().map(Self::Condition).collect()
    }

    fn is_only_about(&self, column: ColumnId) -> bool {
        match self {
            Self::Condition(condition) => condition.columns().into_iter().eq([column]),
            Self::Subquery(tested, _) => *tested == column,
        }
    }

    /// The same, said of a column that holds `value`, if it is about that.
    fn restated(&self, value: &Expr, column: ColumnId) -> Option<Self> {
        match self {
            Self::Condition(condition) => {
                let as_column = |part: &Expr| (part == value).then(|| Expr::column(column, value.data_type().clone()));
                Some(replace(condition, &as_column)).filter(|restated| restated != condition).map(Self::Condition)
            }
            Self::Subquery(tested, subquery) => (as_column(value) == Some(*tested)).then(|| {
                let renamed = subquery.map_columns(&|used| if used == *tested { column } else { used });
                Self::Subquery(column, Box::new(renamed))
            }),
        }
    }
}

/// The facts that hold for every row of a plan.
pub(super) fn facts(plan: &Plan, context: &Context<'_>) -> Result<Vec<Fact>> {
    let of = |input: usize| facts(&plan.inputs[input], context);
    let mut known = match &plan.node {
        Node::Filter(conjuncts) => [of(0)?, Fact::among(conjuncts)].concat(),
        Node::Extend(columns) => {
            let mut known = of(0)?;
            for (column, value) in columns.iter().filter(|(_, value)| keeps_its_shape(value)) {
                known.extend(known.iter().filter_map(|fact| fact.restated(value, *column)).collect::<Vec<_>>());
                known.drain(..known.len().saturating_sub(MAX_FACTS));
            }
            known
        }
        Node::Join(_) if let Some((column, subquery)) = Subquery::testing_one_column(plan) => {
            [of(0)?, vec![Fact::Subquery(column, Box::new(subquery))]].concat()
        }
        Node::Join(join) => match join.kind {
            JoinKind::Inner | JoinKind::Semi => {
                let known = [of(0)?, of(1)?, Fact::among(&join.condition)].concat();
                [across_equalities(&known, &join.condition), known].concat()
            }
            JoinKind::Left | JoinKind::Anti | JoinKind::Mark => of(0)?,
            JoinKind::Right => of(1)?,
            JoinKind::Full => Vec::new(),
        },
        Node::Union(columns) => {
            let branches: Vec<_> = (0..plan.inputs.len()).map(of).collect::<Result<_>>()?;
            let each = columns.iter().map(|(column, taken)| of_union(*column, taken, &branches, context));
            each.collect::<Result<Vec<_>>>()?.concat()
        }
        Node::Source(..) | Node::Table(..) | Node::OneRow => Vec::new(),
        _ => of(0)?,
    };
    Ok(known.split_off(known.len().saturating_sub(MAX_FACTS)))
}

/// Whether Spark would still find this value in a condition. It folds a test into a choice that is mostly constants.
fn keeps_its_shape(value: &Expr) -> bool {
    let Some(("if" | "case", arguments)) = as_call(value) else { return value.as_literal().is_none() };
    let results = arguments.chunks(2).filter_map(<[Expr]>::last);
    results.filter(|result| result.as_literal().is_none()).count() > 1
}

/// The conditions that every branch sets on a union's column, and that the rest of some branch's hold.
fn of_union(column: ColumnId, taken: &[ColumnId], branches: &[Vec<Fact>], context: &Context<'_>) -> Result<Vec<Fact>> {
    let conditions = |(known, &own): (&Vec<Fact>, &ColumnId)| -> Vec<Expr> {
        let known = moved(known, &context.column(own), column).into_iter();
        known.filter_map(|fact| if let Fact::Condition(condition) = fact { Some(condition) } else { None }).collect()
    };
    let mut branches: Vec<_> = branches.iter().zip(taken).map(conditions).collect();
    let mut common = branches[0].clone();
    common.retain(|condition| branches.iter().all(|branch| branch.contains(condition)));
    branches.iter_mut().for_each(|branch| branch.retain(|condition| !common.contains(condition)));
    if branches.iter().all(|rest| !rest.is_empty()) {
        let alternatives: Vec<_> = branches.iter().map(|rest| context.connect("and", rest)).collect::<Result<_>>()?;
        let any = context.connect("or", &alternatives)?;
        // Through unions of unions it could double at each.
        common.extend(is_within(&any, MAX_INLINED_NODES).then_some(any));
    }
    Ok(Fact::among(&common))
}

/// What is known of a column is known of one that equals it.
pub(super) fn across_equalities(known: &[Fact], condition: &[Expr]) -> Vec<Fact> {
    // Equal floating-point numbers can still be told apart: 0.0 and -0.0.
    let pairs = condition.iter().filter_map(|conjunct| match as_call(conjunct)? {
        ("=", [a, b]) if !a.data_type().is_floating() => Some([(a, as_column(b)?), (b, as_column(a)?)]),
        _ => None,
    });
    pairs.flatten().flat_map(|(from, to)| moved(known, from, to)).collect()
}

/// Each fact about just one column, said of another.
fn moved(known: &[Fact], from: &Expr, to: ColumnId) -> Vec<Fact> {
    let about_it = known.iter().filter(|fact| as_column(from).is_some_and(|from| fact.is_only_about(from)));
    about_it.filter_map(|fact| fact.restated(from, to)).collect()
}
