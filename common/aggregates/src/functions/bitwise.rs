//! `bit_and`, `bit_or` and `bit_xor`, and `bool_and` and `bool_or`, which are the same over one bit.
//! The state is the result so far.

use arrow::array::{Array, ArrayRef, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use crate::Resolved;
use crate::arguments::Arguments;
use crate::columns::natives;
use crate::fold::{Fold, State, States};

#[derive(Clone, Copy, Debug)]
pub(super) enum Operation {
    And,
    Or,
    Xor,
}

pub(super) fn integral(call: &mut Arguments<'_>, operation: Operation) -> Result<Resolved> {
    call.expect(1..=1)?;
    let input = call.integer(0)?;
    Ok((Bitwise::new(operation, input.data_type().clone()).into_function(), vec![input]))
}

pub(super) fn logical(call: &mut Arguments<'_>, operation: Operation) -> Result<Resolved> {
    call.expect(1..=1)?;
    call.ignore_distinct();
    Ok((Bitwise::new(operation, DataType::Boolean).into_function(), vec![call.boolean(0)?]))
}

#[derive(Debug)]
pub(super) struct Bitwise {
    operation: Operation,
    data_type: DataType,
}

impl Bitwise {
    pub fn new(operation: Operation, data_type: DataType) -> Self {
        Self { operation, data_type }
    }
}

impl State for Option<i64> {}

impl Fold for Bitwise {
    type State = Option<i64>;

    fn data_type(&self) -> DataType {
        self.data_type.clone()
    }

    fn state_types(&self) -> Vec<DataType> {
        vec![self.data_type.clone()]
    }

    fn update(&self, states: &mut States<Option<i64>>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let values = natives::<i64>(&cast(&arguments[0], &DataType::Int64)?);
        states.edit_rows(groups, arguments[0].nulls(), |bits, row| {
            *bits = Some(match self.operation {
                Operation::And => bits.unwrap_or(-1) & values[row],
                Operation::Or => bits.unwrap_or(0) | values[row],
                Operation::Xor => bits.unwrap_or(0) ^ values[row],
            });
        });
        Ok(())
    }

    fn merge(&self, states: &mut States<Option<i64>>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        self.update(states, groups, partial)
    }

    fn state(&self, states: &States<Option<i64>>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.finish(states, groups)?])
    }

    fn finish(&self, states: &States<Option<i64>>, groups: &[u32]) -> Result<ArrayRef> {
        Ok(cast(&states.of(groups).collect::<Int64Array>(), &self.data_type)?)
    }
}
