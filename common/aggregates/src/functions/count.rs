//! `count`, `count_if` and `regr_count`. The state is the count.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use crate::Resolved;
use crate::arguments::Arguments;
use crate::columns::{any_null, natives};
use crate::fold::{Fold, State, States};

pub(super) fn count(call: &mut Arguments<'_>) -> Result<Resolved> {
    let mut inputs = call.all();
    if !call.is_distinct() {
        // A constant that is not null rules no row out, so `count(1)` needs no column.
        inputs.retain(|input| input.as_literal().is_none_or(|value| value.logical_null_count() > 0));
    } else if inputs.is_empty() {
        return Err(call.refuse("needs an argument after DISTINCT"));
    }
    Ok((Count::NotNull.into_function(), inputs))
}

pub(super) fn count_if(call: &mut Arguments<'_>) -> Result<Resolved> {
    call.expect(1..=1)?;
    Ok((Count::True.into_function(), vec![call.boolean(0)?]))
}

pub(super) fn pairs(call: &mut Arguments<'_>) -> Result<Resolved> {
    call.expect(2..=2)?;
    Ok((Count::NotNull.into_function(), vec![call.number(0)?, call.number(1)?]))
}

/// Which rows count.
#[derive(Debug)]
enum Count {
    /// Those in which no argument is null.
    NotNull,
    /// Those whose argument is true.
    True,
}

impl State for i64 {}

impl Fold for Count {
    type State = i64;

    fn data_type(&self) -> DataType {
        DataType::Int64
    }

    fn state_types(&self) -> Vec<DataType> {
        vec![DataType::Int64]
    }

    fn update(&self, states: &mut States<i64>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let mut skipped = any_null(arguments);
        if let Self::True = self {
            let not_true = NullBuffer::new(arguments[0].as_boolean().values().clone());
            skipped = NullBuffer::union(skipped.as_ref(), Some(&not_true));
        }
        states.edit_rows(groups, skipped.as_ref(), |count, _| *count += 1);
        Ok(())
    }

    fn merge(&self, states: &mut States<i64>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        let counts = &natives::<i64>(&partial[0])[..groups.len()];
        states.edit_rows(groups, partial[0].nulls(), |count, row| *count += counts[row]);
        Ok(())
    }

    fn state(&self, states: &States<i64>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.finish(states, groups)?])
    }

    fn finish(&self, states: &States<i64>, groups: &[u32]) -> Result<ArrayRef> {
        Ok(Arc::new(Int64Array::from(states.of(groups).copied().collect::<Vec<_>>())))
    }
}
