//! Functions that make rows: `explode` and its relatives.

use arrow::datatypes::DataType;
use sqlparser::ast;
use tidewheel_error::Result;
use tidewheel_functions::{Expr, get_field, literal, types};

use super::Field;
use super::binder::Binder;
use crate::logical::{Generate, Node, Role};

impl<'a> Binder<'_, 'a> {
    pub(super) fn is_generator(&self, name: &str) -> bool {
        matches!(name.strip_suffix("_outer").unwrap_or(name), "explode" | "posexplode" | "inline")
            || matches!(name, "stack" | "json_tuple")
            || self.context().extensions.table_functions.contains(name)
    }

    /// The columns of a generator, under Spark's names for them.
    pub(super) fn generator(
        &mut self,
        name: &str,
        arguments: &[&'a ast::Expr],
        outer: bool,
        offset: usize,
    ) -> Result<Vec<Field>> {
        if name == "stack" {
            let rows = self.stack(arguments, offset)?;
            return self.explode(rows, false, true, false, offset);
        }
        let mut bound = self.bind_all(arguments)?;
        if self.context().extensions.table_functions.contains(name) {
            let rows = self.call(name, bound, offset)?;
            return self.explode(rows, false, true, outer, offset);
        }
        if name == "json_tuple" {
            let count = bound.len().saturating_sub(1);
            let tuple = self.call(name, bound, offset)?;
            let tuple = self.defer_value(name, tuple, Role::default(), offset)?;
            let fields = (0..count).map(|position| {
                let name = format!("c{position}");
                let value = get_field(self.context().column(tuple), &name)?;
                Ok(Field::new(&name, self.defer_value(&name, value, Role::default(), offset)?))
            });
            return fields.collect();
        }
        match (bound.pop(), bound.is_empty()) {
            (Some(collection), true) => {
                let outer = outer || name.ends_with("_outer");
                self.explode(collection, name.starts_with("pos"), name.starts_with("inline"), outer, offset)
            }
            _ => Err(self.analyzer.error(offset, format_args!("{name} takes one argument"))),
        }
    }

    pub(super) fn explode(
        &mut self,
        collection: Expr,
        with_position: bool,
        inline: bool,
        outer: bool,
        offset: usize,
    ) -> Result<Vec<Field>> {
        let data_type = collection.data_type();
        let elements: Vec<(&str, &DataType)> = match (types::element_type(data_type), types::map_types(data_type)) {
            (Some(DataType::Struct(fields)), _) if inline => {
                fields.iter().map(|field| (field.name().as_str(), field.data_type())).collect()
            }
            (Some(element), _) if !inline => vec![("col", element)],
            (_, Some((key, value))) if !inline => vec![("key", key), ("value", value)],
            _ => {
                let expected = if inline { "an array of structs" } else { "an array or a map" };
                let message = format!("this generator takes {expected}, but is given {}", types::sql_name(data_type));
                return Err(self.analyzer.error(offset, message));
            }
        };
        let columns = with_position.then_some(("pos", &DataType::Int32)).into_iter().chain(elements);
        let context = &mut self.analyzer.context;
        let fields: Vec<_> = columns
            .map(|(name, data_type)| Field::new(name, context.add_column(name, data_type, Role::default())))
            .collect();
        let mut columns = fields.iter().map(|field| field.column);
        let position = if with_position { columns.next() } else { None };
        self.defer(
            Node::Generate(Generate { collection, position, elements: columns.collect(), inline, outer }),
            None,
            offset,
        )?;
        Ok(fields)
    }

    /// `stack(n, values...)` as an array of `n` structs.
    fn stack(&mut self, arguments: &[&'a ast::Expr], offset: usize) -> Result<Expr> {
        let usage = "stack takes a number of rows, from 1 to 10,000, and then their values";
        let [count, values @ ..] = arguments else { return Err(self.analyzer.error(offset, usage)) };
        let count = self.analyzer.count(count, "stack")?;
        let mut values = self.bind_all(values)?;
        if !(1..=10_000).contains(&count) || values.is_empty() {
            return Err(self.analyzer.error(offset, usage));
        }
        let width = values.len().div_ceil(count as usize);
        values.resize(width * count as usize, literal::null());
        for column in 0..width {
            let mut found = values[column..].iter().step_by(width).map(Expr::data_type).filter(|t| !t.is_null());
            if let Some((a, b)) = found.next().and_then(|first| Some((first, found.find(|other| *other != first)?))) {
                let (number, a, b) = (column + 1, types::sql_name(a), types::sql_name(b));
                return Err(self
                    .analyzer
                    .error(offset, format_args!("stack's column {number} has both {a} and {b}; cast one")));
            }
        }
        let names: Vec<_> = (0..width).map(|position| format!("col{position}")).collect();
        let rows = self.analyzer.array_of_rows(&names, values.chunks(width).map(<[Expr]>::to_vec).collect(), offset)?;
        self.analyzer.check_intervals_kept(&values, rows.data_type(), offset)?;
        Ok(rows)
    }
}
