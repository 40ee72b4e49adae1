//! `UNION`, `INTERSECT`, `EXCEPT`, `DISTINCT` and `VALUES`.

use arrow::datatypes::DataType;
use sqlparser::ast::{SetExpr, SetOperator, SetQuantifier, Values};
use tidewheel_error::Result;
use tidewheel_functions::{Expr, types};

use super::binder::{Binder, Clause};
use super::{Analyzer, Field, Relation};
use crate::logical::{Aggregate, ColumnId, Generate, Grouping, Join, Node, Plan, Role};
use crate::physical::JoinKind;
use crate::syntax::node;

impl<'a> Analyzer<'a> {
    /// Works along the chain in a loop, and makes one union of each run of them, so its length costs no depth.
    pub(super) fn set_operation(&mut self, mut body: &'a SetExpr) -> Result<Relation> {
        let mut chain = Vec::new();
        while let SetExpr::SetOperation { left, op, set_quantifier, right } = body {
            chain.push((op, set_quantifier, &**right));
            body = left;
        }
        let mut offset = node::body_position(body);
        let mut branches = vec![self.body(body)?];
        let mut distinct = false;
        for (operator, quantifier, right) in chain.into_iter().rev() {
            offset = node::body_position(right);
            let all = match quantifier {
                SetQuantifier::All => true,
                SetQuantifier::Distinct | SetQuantifier::None => false,
                _ => return Err(self.unsupported(offset, "BY NAME")),
            };
            let right = self.body(right)?;
            let (expected, found) = (branches[0].visible().count(), right.visible().count());
            if expected != found {
                let message =
                    format!("each side of {operator} must have as many columns: this has {found}, not {expected}");
                return Err(self.error(offset, message));
            }
            if *operator != SetOperator::Union || distinct && all {
                branches = vec![self.union(branches, std::mem::take(&mut distinct), offset)?];
            }
            branches.push(right);
            match operator {
                SetOperator::Union => distinct = !all,
                SetOperator::Intersect => branches = vec![self.compare(branches, JoinKind::Semi, all, offset)?],
                _ => branches = vec![self.compare(branches, JoinKind::Anti, all, offset)?],
            }
        }
        self.union(branches, distinct, offset)
    }

    fn union(&mut self, mut branches: Vec<Relation>, distinct: bool, offset: usize) -> Result<Relation> {
        if branches.len() == 1 {
            return Ok(branches.remove(0));
        }
        let branches = self.widen(branches, offset)?;
        let (mut columns, mut fields) = (Vec::new(), Vec::new());
        for (position, first) in branches[0].fields.iter().enumerate() {
            let (column, _) = self.context.define(&first.name, self.context.column(first.column));
            let taken: Vec<_> = branches.iter().map(|branch| branch.fields[position].column).collect();
            let values: Vec<_> = taken.iter().map(|&column| self.context.column(column)).collect();
            self.context.inherit_interval(column, &values);
            columns.push((column, taken));
            fields.push(Field::new(&first.name, column));
        }
        let plan = self.plan(offset, Node::Union(columns), branches.into_iter().map(|branch| branch.plan).collect())?;
        let rows = Relation { plan, fields };
        if distinct { self.distinct(rows, offset) } else { Ok(rows) }
    }

    pub(super) fn distinct(&mut self, rows: Relation, offset: usize) -> Result<Relation> {
        let aggregate = Aggregate { grouping: Grouping::Keys, keys: rows.columns(), calls: Vec::new() };
        Ok(Relation { plan: self.plan(offset, Node::Aggregate(aggregate), vec![rows.plan])?, ..rows })
    }

    /// `INTERSECT` is a semi join and `EXCEPT` an anti join. With `ALL`, the repeats of a row are numbered.
    fn compare(&mut self, sides: Vec<Relation>, kind: JoinKind, all: bool, offset: usize) -> Result<Relation> {
        let sides = self.widen(sides, offset)?;
        let fields = sides[0].fields.clone();
        let (mut inputs, mut keys): (Vec<Plan>, Vec<Vec<Expr>>) = Default::default();
        for Relation { mut plan, fields } in sides {
            let mut row: Vec<_> = fields.iter().map(|field| self.context.column(field.column)).collect();
            if all {
                let (node, number) = self.row_numbers(row.clone(), Vec::new())?;
                plan = self.plan(offset, node, vec![plan])?;
                row.push(number);
            }
            inputs.push(plan);
            keys.push(row);
        }
        let pairs = keys[0].iter().zip(&keys[1]).map(|(a, b)| self.context.call("<=>", vec![a.clone(), b.clone()]));
        let condition = self.at(offset, pairs.collect())?;
        let rows = Relation {
            plan: self.plan(offset, Node::Join(Join { kind, condition, mark: None, is_subquery: false }), inputs)?,
            fields,
        };
        if all { Ok(rows) } else { self.distinct(rows, offset) }
    }

    /// Casts the columns of each relation to the types that they have in common.
    fn widen(&mut self, relations: Vec<Relation>, offset: usize) -> Result<Vec<Relation>> {
        let columns: Vec<Vec<ColumnId>> = relations.iter().map(Relation::columns).collect();
        let common = (0..columns[0].len()).map(|position| {
            self.common_type(columns.iter().map(|row| self.context.data_type(row[position])), position, offset)
        });
        let common: Vec<DataType> = common.collect::<Result<_>>()?;
        let mut widened = Vec::new();
        for relation in relations {
            let (mut casts, mut fields) = (Vec::new(), Vec::new());
            for (field, data_type) in relation.visible().zip(&common) {
                let value = self.at(offset, self.context.cast(self.context.column(field.column), data_type))?;
                let (column, value) = self.context.define(&field.name, value);
                casts.push((column, value));
                fields.push(Field::new(&field.name, column));
            }
            widened.push(Relation { plan: relation.plan.extend(casts), fields });
        }
        Ok(widened)
    }

    fn common_type<'t>(
        &self,
        mut all: impl Iterator<Item = &'t DataType>,
        position: usize,
        offset: usize,
    ) -> Result<DataType> {
        all.try_fold(DataType::Null, |common, next| {
            types::wider_type(&common, next, &self.context.session).ok_or_else(|| {
                let (number, a, b) = (position + 1, types::sql_name(&common), types::sql_name(next));
                self.error(
                    offset,
                    format_args!("column {number} is {a} in one place and {b} in another; cast one of them"),
                )
            })
        })
    }

    pub(super) fn values(&mut self, values: &'a Values, offset: usize) -> Result<Relation> {
        let mut binder = Binder::new(self, Vec::new(), Clause::Constant);
        let rows = values.rows.iter().map(|row| row.content.iter().map(|value| binder.bind(value)).collect());
        let rows: Vec<Vec<Expr>> = rows.collect::<Result<_>>()?;
        let width = rows.first().map_or(0, Vec::len);
        if rows.iter().any(|row| row.len() != width) {
            return Err(self.error(offset, "each row of VALUES must have as many columns as the first"));
        }
        let names: Vec<_> = (1..=width).map(|number| format!("col{number}")).collect();
        let collection = self.array_of_rows(&names, rows.clone(), offset)?;
        let mut fields = Vec::new();
        if let Some(DataType::Struct(columns)) = types::element_type(collection.data_type()) {
            for (position, column) in columns.iter().enumerate() {
                let id = self.context.add_column(column.name(), column.data_type(), Role::default());
                self.context.inherit_interval(id, rows.iter().map(|row| &row[position]));
                fields.push(Field::new(column.name(), id));
            }
        }
        let elements = fields.iter().map(|field| field.column).collect();
        let generate = Generate { collection, position: None, elements, inline: true, outer: false };
        Ok(Relation { plan: self.plan(offset, Node::OneRow, Vec::new())?.then(Node::Generate(generate)), fields })
    }

    /// An array with a struct for each row. Each row has a value for each name.
    pub(super) fn array_of_rows(&self, names: &[String], rows: Vec<Vec<Expr>>, offset: usize) -> Result<Expr> {
        let common = (0..names.len())
            .map(|position| self.common_type(rows.iter().map(|row| row[position].data_type()), position, offset));
        let common: Vec<DataType> = common.collect::<Result<_>>()?;
        let structs = rows.into_iter().map(|row| {
            let values = row.into_iter().zip(&common).map(|(value, data_type)| self.context.cast(value, data_type));
            self.context.named_struct(names.iter().cloned().zip(values.collect::<Result<Vec<_>>>()?))
        });
        self.at(offset, structs.collect::<Result<_>>().and_then(|structs| self.context.call("array", structs)))
    }
}
