//! What is known of a column in every row of a plan, and so of a column that a join makes equal to it.

use tidewheel_error::Result;
use tidewheel_functions::Expr;

use super::filters::MAX_INLINED_NODES;
use super::subqueries::Subquery;
use crate::logical::expression::{as_call, as_column, is_within};
use crate::logical::{ColumnId, Context, Node, Plan};
use crate::physical::JoinKind;

/// As in Spark, only so many facts about a plan are remembered.
const MAX_FACTS: usize = 100;

/// A test of one column.
#[derive(Clone)]
pub(super) struct Fact {
    pub(super) column: ColumnId,
    pub(super) test: Test,
}

#[derive(Clone)]
pub(super) enum Test {
    Condition(Expr),
    Subquery(Box<Subquery>),
}

impl Fact {
    /// Those of these conjuncts that are facts.
    pub(super) fn among(conjuncts: &[Expr]) -> Vec<Self> {
        let lasting = conjuncts.iter().filter(|conjunct| conjunct.is_deterministic() && !conjunct.uses_batch_time());
        let fact = |conjunct: &Expr| {
            let columns = conjunct.columns();
            let column = *columns.first().filter(|_| columns.len() == 1)?;
            Some(Self { column, test: Test::Condition(conjunct.clone()) })
        };
        lasting.filter_map(fact).collect()
    }

    /// The same, said of another column.
    fn of(&self, column: ColumnId) -> Self {
        let rename = |used| if used == self.column { column } else { used };
        let test = match &self.test {
            Test::Condition(condition) => Test::Condition(condition.map_columns(&rename)),
            Test::Subquery(subquery) => Test::Subquery(Box::new(subquery.map_columns(&rename))),
        };
        Self { column, test }
    }
}

/// The facts that hold for every row of a plan.
pub(super) fn facts(plan: &Plan, context: &Context<'_>) -> Result<Vec<Fact>> {
    let of = |input: usize| facts(&plan.inputs[input], context);
    let mut known = match &plan.node {
        Node::Filter(conjuncts) => [of(0)?, Fact::among(conjuncts)].concat(),
        Node::Extend(columns) => {
            let aliases: Vec<_> =
                columns.iter().filter_map(|(column, value)| Some((as_column(value)?, *column))).collect();
            let known = of(0)?;
            [renamed(&known, &aliases), known].into_iter().rev().flatten().collect()
        }
        Node::Join(_) if let Some((column, subquery)) = Subquery::testing_one_column(plan) => {
            [of(0)?, vec![Fact { column, test: Test::Subquery(Box::new(subquery)) }]].concat()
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

/// The conditions that every branch sets on a union's column, and that the rest of some branch's hold.
fn of_union(column: ColumnId, taken: &[ColumnId], branches: &[Vec<Fact>], context: &Context<'_>) -> Result<Vec<Fact>> {
    let conditions = |(known, &own): (&Vec<Fact>, &ColumnId)| -> Vec<Expr> {
        let tests = renamed(known, &[(own, column)]).into_iter().map(|fact| fact.test);
        tests.filter_map(|test| if let Test::Condition(condition) = test { Some(condition) } else { None }).collect()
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
        ("=", [a, b]) if !a.data_type().is_floating() => as_column(a).zip(as_column(b)),
        _ => None,
    });
    renamed(known, &pairs.flat_map(|(a, b)| [(a, b), (b, a)]).collect::<Vec<_>>())
}

/// Each fact about the first column of a pair, said of the second.
fn renamed(known: &[Fact], pairs: &[(ColumnId, ColumnId)]) -> Vec<Fact> {
    let renamings = known
        .iter()
        .flat_map(|fact| pairs.iter().filter(|(from, _)| *from == fact.column).map(move |&(_, to)| fact.of(to)));
    renamings.collect()
}
