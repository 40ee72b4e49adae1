//! Joins, and the columns that `USING` and `NATURAL` merge.

use sqlparser::ast::{self, JoinConstraint, JoinOperator, TableFactor, TableWithJoins};
use tidewheel_error::Result;
use tidewheel_functions::Expr;
use tidewheel_job::suggestion;

use super::binder::{Binder, Clause};
use super::scope::{self, Reach, same_name};
use super::{Analyzer, Field, Relation, from};
use crate::logical::expression::{columns_of, conjuncts};
use crate::logical::{ColumnId, Join, Node};
use crate::physical::JoinKind;
use crate::syntax::node;

impl<'a> Analyzer<'a> {
    /// A table and its joins. As in Spark, those see what stands before a comma too.
    pub(super) fn joined(&mut self, before: Option<Relation>, tables: &'a TableWithJoins) -> Result<Relation> {
        let mut rows = match before {
            Some(before) => self.join(before, &tables.relation, JoinKind::Inner, &JoinConstraint::None)?,
            None => self.table(&tables.relation)?,
        };
        for join in &tables.joins {
            let (kind, constraint) = match &join.join_operator {
                JoinOperator::Join(on) | JoinOperator::Inner(on) | JoinOperator::CrossJoin(on) => (JoinKind::Inner, on),
                JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (JoinKind::Left, on),
                JoinOperator::Right(on) | JoinOperator::RightOuter(on) => (JoinKind::Right, on),
                JoinOperator::FullOuter(on) => (JoinKind::Full, on),
                JoinOperator::Semi(on) | JoinOperator::LeftSemi(on) => (JoinKind::Semi, on),
                JoinOperator::Anti(on) | JoinOperator::LeftAnti(on) => (JoinKind::Anti, on),
                _ => return Err(self.unsupported(from::position(&join.relation), "this kind of join")),
            };
            rows = self.join(rows, &join.relation, kind, constraint)?;
        }
        Ok(rows)
    }

    fn join(
        &mut self,
        left: Relation,
        table: &'a TableFactor,
        kind: JoinKind,
        constraint: &'a JoinConstraint,
    ) -> Result<Relation> {
        let offset = from::position(table);
        self.selects += 1;
        let (right, mut condition) = match table {
            TableFactor::Function { name, args, alias, .. } => {
                let is_plain = match constraint {
                    JoinConstraint::On(ast::Expr::Value(value)) => value.value == ast::Value::Boolean(true),
                    other => matches!(other, JoinConstraint::None),
                };
                if !is_plain || !matches!(kind, JoinKind::Inner | JoinKind::Left) {
                    return Err(self.error(offset, "a LATERAL function joins with no condition; put that in WHERE"));
                }
                return self.table_function(left, name, args, alias.as_ref(), kind == JoinKind::Left);
            }
            TableFactor::Derived { lateral: true, subquery, alias, .. } => {
                let (rows, first) = self.correlated(subquery, &left.fields)?;
                let (plan, condition) = self.decorrelate(rows.plan, first)?;
                (self.alias(Relation { plan, fields: rows.fields }, alias.as_ref())?, condition)
            }
            _ => (self.table(table)?, Vec::new()),
        };

        let keys = self.merged_keys(&left, &right, constraint, offset)?;
        for (a, b) in &keys {
            let pair = vec![self.context.column(a.column), self.context.column(b.column)];
            condition.push(self.at(offset, self.context.call("=", pair))?);
        }
        let mut inputs = vec![left.plan, right.plan];
        if let JoinConstraint::On(on) = constraint {
            let mut binder = Binder::new(self, [left.fields.as_slice(), &right.fields].concat(), Clause::From);
            condition.extend(conjuncts(&binder.condition(on)?));
            inputs = binder.provide_to_sides(inputs, &columns_of(&condition), offset)?;
        }
        let plan = self.plan(offset, Node::Join(Join { kind, condition, mark: None, is_subquery: false }), inputs)?;

        let mut rest = left.fields;
        if !matches!(kind, JoinKind::Semi | JoinKind::Anti) {
            rest.extend(right.fields);
        }
        let (mut fields, mut merged) = (Vec::new(), Vec::new());
        for (a, b) in &keys {
            fields.push(match kind {
                JoinKind::Full => {
                    merged.push(self.either(a, b, offset)?);
                    Field::new(&a.name, merged[merged.len() - 1].0)
                }
                JoinKind::Right => b.clone(),
                _ => a.clone(),
            });
        }
        rest.retain(|field| fields.iter().all(|key: &Field| key.column != field.column));
        let is_key = |field: &Field| keys.iter().any(|(a, b)| field.column == a.column || field.column == b.column);
        let (hidden, rest): (Vec<_>, Vec<_>) = rest.into_iter().partition(is_key);
        fields.extend(hidden.into_iter().map(|field| Field { reach: Reach::Qualified, ..field }).chain(rest));
        Ok(Relation { plan: plan.extend(merged), fields })
    }

    fn either(&mut self, a: &Field, b: &Field, offset: usize) -> Result<(ColumnId, Expr)> {
        let value = self.context.call("coalesce", vec![self.context.column(a.column), self.context.column(b.column)]);
        let value = self.at(offset, value)?;
        Ok(self.context.define(&a.name, value))
    }

    /// The pairs of columns that `USING` or `NATURAL` equates.
    fn merged_keys(
        &self,
        left: &Relation,
        right: &Relation,
        constraint: &JoinConstraint,
        offset: usize,
    ) -> Result<Vec<(Field, Field)>> {
        let names: Vec<(&str, usize)> = match constraint {
            JoinConstraint::Using(names) | JoinConstraint::UsingAlias(names, _) => {
                names.iter().map(|name| (node::last_part(name), node::name_start(name))).collect()
            }
            JoinConstraint::Natural => {
                let shared = left.visible().filter(|a| right.visible().any(|b| same_name(&a.name, &b.name)));
                shared.map(|field| (field.name.as_str(), offset)).collect()
            }
            JoinConstraint::On(_) | JoinConstraint::None => Vec::new(),
        };
        let find = |rows: &Relation, side: &str, (name, offset): (&str, usize)| {
            let found = scope::named(&rows.fields, name).map_err(|message| self.error(offset, message))?;
            found.cloned().ok_or_else(|| {
                let hint = suggestion(name, rows.visible().map(|field| field.name.as_str()));
                self.error(offset, format_args!("the {side} side of this join has no column `{name}`{hint}"))
            })
        };
        names.into_iter().map(|name| Ok((find(left, "left", name)?, find(right, "right", name)?))).collect()
    }
}
