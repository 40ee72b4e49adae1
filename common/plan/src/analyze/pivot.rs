//! `PIVOT` and `UNPIVOT`.

use sqlparser::ast::{self, ExprWithAlias, NullInclusion, PivotValueSource, TableFactor};
use tidewheel_error::Result;
use tidewheel_functions::{Expr, literal};

use super::binder::{Binder, Clause};
use super::{Analyzer, Field, Relation};
use crate::logical::expression::{columns_of, replace};
use crate::logical::{AggregateCall, Columns, Role};
use crate::syntax::node;

impl<'a> Analyzer<'a> {
    /// Groups by the columns that the clause does not mention, with each aggregate filtered for each listed value.
    pub(super) fn pivot(&mut self, clause: &'a TableFactor, offset: usize) -> Result<Relation> {
        let TableFactor::Pivot {
            table,
            aggregate_functions,
            value_column,
            value_source: PivotValueSource::List(values),
            ..
        } = clause
        else {
            return Err(self.unsupported(offset, "PIVOT without a list of values"));
        };
        let input = self.table(table)?;
        let visible: Vec<_> = input.visible().cloned().collect();
        let mut binder = Binder::new(self, input.fields, Clause::Select);
        let pivots = binder.bind_all(&value_column.iter().collect::<Vec<_>>())?;
        let measures = binder.bind_all(&aggregate_functions.iter().map(|measure| &measure.expr).collect::<Vec<_>>())?;
        let mut calls = std::mem::take(&mut binder.aggregates);
        let mentioned =
            columns_of(calls.iter().flat_map(|call| call.written.iter().chain(&call.filter)).chain(&pivots));
        for field in visible.into_iter().filter(|field| !mentioned.contains(&field.column)) {
            let key = binder.context().column(field.column);
            binder.keys.push(key.clone());
            binder.add_item(field.name, key, binder.context().role(field.column), offset)?;
        }

        let count = binder.analyzer.own_aggregate("count", Vec::new(), offset)?;
        let rows = binder.context().column(count.column);
        calls.push(count);
        for value in values {
            let listed = binder.bind_all(&members(&value.expr, pivots.len()))?;
            let tests = pivots
                .iter()
                .zip(listed)
                .map(|(pivot, listed)| binder.call("<=>", vec![pivot.clone(), listed], offset));
            let tests: Vec<_> = tests.collect::<Result<_>>()?;
            let mut filtered = Vec::new();
            for call in &calls {
                let conditions: Vec<_> = tests.iter().chain(&call.filter).cloned().collect();
                let filter = Some(binder.context().connect("and", &conditions)?);
                let column =
                    binder.analyzer.context.add_column(&call.name, &call.function.data_type(), Role::default());
                filtered.push((binder.context().column(call.column), binder.context().column(column)));
                binder.aggregates.push(AggregateCall { column, filter, ..call.clone() });
            }
            for (measure, written) in measures.iter().zip(aggregate_functions) {
                // As in Spark, a group with no rows for the value has null there, even for a count.
                let any = binder.call(">", vec![rows.clone(), literal::long(0)], offset)?;
                let result = binder.call("case", vec![any, measure.clone()], offset)?;
                let result =
                    replace(&result, &|expr| filtered.iter().find(|(old, _)| old == expr).map(|(_, new)| new.clone()));
                let name = match measures.len() {
                    1 => binder.label(value),
                    _ => format!("{}_{}", binder.label(value), binder.label(written)),
                };
                binder.add_item(name, result, Role::default(), offset)?;
            }
        }
        let plan = binder.group(input.plan, None, Vec::new(), offset)?;
        let fields: Vec<_> = binder.items.iter().map(|item| Field::new(&item.name, item.column)).collect();
        Ok(Relation { plan: binder.provide(plan, fields.iter().map(|field| field.column).collect())?, fields })
    }

    /// Makes a row of each listed column, or group of columns.
    pub(super) fn unpivot(&mut self, clause: &'a TableFactor, offset: usize) -> Result<Relation> {
        let TableFactor::Unpivot { table, value, name, columns, null_inclusion, .. } = clause else {
            return Err(self.unsupported(offset, "this kind of UNPIVOT"));
        };
        let input = self.table(table)?;
        let mut fields: Vec<_> = input.visible().cloned().collect();
        let mut binder = Binder::new(self, input.fields, Clause::From);
        let targets = members(value, usize::MAX);
        let names = std::iter::once(name.value.clone()).chain(targets.iter().map(|target| binder.column_name(target)));
        let names: Vec<_> = names.collect();
        let (mut rows, mut mentioned) = (Vec::new(), Columns::new());
        for listed in columns {
            let written = members(&listed.expr, targets.len());
            let values = binder.bind_all(&written)?;
            if values.len() != targets.len() {
                let message = format!("each group in UNPIVOT must have {} columns", targets.len());
                return Err(binder.analyzer.error(node::position(&listed.expr), message));
            }
            mentioned.extend(columns_of(&values));
            let label = written.iter().map(|column| binder.column_name(column)).collect::<Vec<_>>().join("_");
            let label = literal::string(listed.alias.as_ref().map_or(&label, |alias| &alias.value));
            rows.push(std::iter::once(label).chain(values).collect());
        }
        let rows = binder.analyzer.array_of_rows(&names, rows, offset)?;
        let added = binder.explode(rows, false, true, false, offset)?;
        let mut plan = binder.provide(input.plan, added.iter().map(|field| field.column).collect())?;
        if *null_inclusion != Some(NullInclusion::IncludeNulls) {
            let tests = added[1..]
                .iter()
                .map(|field| binder.call("isnotnull", vec![binder.context().column(field.column)], offset));
            plan = plan.filter(vec![binder.context().connect("or", &tests.collect::<Result<Vec<Expr>>>()?)?]);
        }
        fields.retain(|field| !mentioned.contains(&field.column));
        fields.extend(added);
        Ok(Relation { plan, fields })
    }
}

impl Binder<'_, '_> {
    fn label(&self, item: &ExprWithAlias) -> String {
        item.alias.as_ref().map_or_else(|| self.column_name(&item.expr), |alias| alias.value.clone())
    }
}

/// The expressions in `(a, b)` where several are expected, or else the expression itself.
fn members(expr: &ast::Expr, expected: usize) -> Vec<&ast::Expr> {
    match (expr, node::as_call(expr)) {
        (ast::Expr::Tuple(members), _) => members.iter().collect(),
        (_, Some(("struct", members))) if expected > 1 => members,
        _ => vec![expr],
    }
}
