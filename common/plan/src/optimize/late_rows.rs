//! Carrying each row, as its watermark saw it, up to the operators that may drop it as late.
//!
//! The row travels as one struct with no event time in it, so having a `late_rows` sink changes no result.

use arrow::datatypes::{DataType, SchemaRef};
use tidewheel_error::Result;
use tidewheel_functions::{Expr, literal};

use crate::logical::{ColumnId, Context, Node, Plan, Role, Watermark};
use crate::sinks::{LATE_SOURCE, late_names};

/// The plan, and the column that holds the row at its top. No one row stands behind an aggregate's or a join's.
pub(super) fn carry(mut plan: Plan, schema: &SchemaRef, context: &mut Context<'_>) -> Result<(Plan, Option<ColumnId>)> {
    let inputs = std::mem::take(&mut plan.inputs).into_iter().map(|input| carry(input, schema, context));
    let carried: Vec<Option<ColumnId>>;
    (plan.inputs, carried) = inputs.collect::<Result<_>>()?;
    let first = carried.iter().flatten().next().copied();
    if plan.is_stream_join()
        || plan.is_streaming_aggregate()
        || matches!(plan.node, Node::Deduplicate { .. } | Node::Keyed(_))
    {
        plan.late_rows.clone_from(&carried);
    }
    let row = match &mut plan.node {
        Node::Watermark(watermark) => {
            let (column, row) = context.define("late_row", whole_row(watermark, schema, context)?);
            return Ok((plan.extend(vec![(column, row)]), Some(column)));
        }
        Node::Union(columns) if first.is_some() => {
            let data_type = DataType::Struct(schema.fields().clone());
            let mut taken = Vec::new();
            for (input, row) in std::mem::take(&mut plan.inputs).into_iter().zip(carried) {
                let (column, row) =
                    context.define("late_row", row.map_or(literal::typed_null(&data_type), |row| context.column(row)));
                plan.inputs.push(input.extend(vec![(column, row)]));
                taken.push(column);
            }
            let column = context.add_column("late_row", &data_type, Role::default());
            columns.push((column, taken));
            Some(column)
        }
        Node::Join(_) if plan.inputs.iter().all(|input| input.streams) => None,
        Node::Aggregate(_) | Node::BatchWindow(_) | Node::Keyed(_) => None,
        _ => first,
    };
    Ok((plan, row))
}

fn whole_row(watermark: &Watermark, schema: &SchemaRef, context: &Context<'_>) -> Result<Expr> {
    let owner = &context.watermarks[watermark.index].name;
    let mut values: Vec<Expr> = schema.fields().iter().map(|field| literal::typed_null(field.data_type())).collect();
    if context.watermarks.len() > 1 && schema.field(0).name() == LATE_SOURCE {
        values[0] = literal::string(owner);
    }
    for (name, column) in watermark.row.iter().rev() {
        let position = late_names(name, owner).iter().find_map(|name| {
            let fields = schema.fields().iter();
            fields
                .into_iter()
                .position(|f| f.name().eq_ignore_ascii_case(name) && f.data_type() == context.data_type(*column))
        });
        if let Some(position) = position {
            values[position] = context.column(*column);
        }
    }
    context.named_struct(schema.fields().iter().map(|field| field.name().clone()).zip(values))
}
