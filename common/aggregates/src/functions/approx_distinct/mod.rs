//! `approx_count_distinct`: HyperLogLog++ (Heule, Nunkesser and Hall, "HyperLogLog in Practice", 2013), without the
//! sparse form, as Spark has it.
//!
//! The state is a binary value with a byte for each register. It is empty for a group that has seen no value.

mod estimate;
mod hash;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, Int64Array};
use arrow::buffer::Buffer;
use arrow::datatypes::{DataType, Float64Type};
use tidewheel_error::{Error, Result};
use tidewheel_functions::compare::normalize;

use crate::Resolved;
use crate::arguments::Arguments;
use crate::columns::offsets;
use crate::fold::{Fold, State, States};

const DEFAULT_DEVIATION: f64 = 0.05;

/// The most index bits, which make a group's state 16 MiB.
const MAX_PRECISION: u32 = 24;

pub(super) fn resolve(call: &mut Arguments<'_>) -> Result<Resolved> {
    call.expect(1..=2)?;
    call.ignore_distinct();
    let deviation = match call.constant(1, &DataType::Float64)? {
        Some(given) => given.as_primitive::<Float64Type>().iter().next().flatten().unwrap_or(f64::NAN),
        None => DEFAULT_DEVIATION,
    };
    let precision = (2.0 * (1.106 / deviation).ln() / 2f64.ln()).ceil() as u32;
    if !(estimate::MIN_PRECISION..=MAX_PRECISION).contains(&precision) {
        return Err(call.refuse("takes a relative standard deviation from 0.0003 to 0.39"));
    }
    Ok((ApproxDistinct { precision }.into_function(), vec![call.any(0)]))
}

#[derive(Debug)]
struct ApproxDistinct {
    /// How many of a hash's bits choose its register.
    precision: u32,
}

/// For each register, one more than the longest run of leading zeros among the other bits of its hashes.
#[derive(Default)]
struct Registers(Box<[u8]>);

impl Registers {
    fn allocated(&mut self, precision: u32) -> &mut [u8] {
        if self.0.is_empty() {
            self.0 = vec![0; 1 << precision].into();
        }
        &mut self.0
    }
}

impl State for Registers {
    fn heap_bytes(&self) -> usize {
        self.0.len()
    }
}

impl Fold for ApproxDistinct {
    type State = Registers;

    fn data_type(&self) -> DataType {
        DataType::Int64
    }

    fn state_types(&self) -> Vec<DataType> {
        vec![DataType::Binary]
    }

    fn update(&self, states: &mut States<Registers>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let hashes = hash::hashes(&normalize(&arguments[0]))?;
        let precision = self.precision;
        states.edit_rows(groups, arguments[0].logical_nulls().as_ref(), |registers, row| {
            let hash = hashes[row];
            let run = ((hash << precision) | 1 << (precision - 1)).leading_zeros() as u8 + 1;
            let register = &mut registers.allocated(precision)[(hash >> (64 - precision)) as usize];
            *register = run.max(*register);
        });
        Ok(())
    }

    fn merge(&self, states: &mut States<Registers>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        let partial = partial[0].as_binary::<i32>();
        if partial.offsets().lengths().any(|length| length != 0 && length != 1 << self.precision) {
            return Err(Error::failed(
                "the state of approx_count_distinct was made with another relative standard deviation; \
                 put the old one back, or use a new checkpoint",
            ));
        }
        states.edit_rows(groups, partial.nulls(), |registers, row| {
            let other = partial.value(row);
            if !other.is_empty() {
                let pairs = registers.allocated(self.precision).iter_mut().zip(other);
                pairs.for_each(|(register, &other)| *register = other.max(*register));
            }
        });
        Ok(())
    }

    fn state(&self, states: &States<Registers>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        let offsets = offsets(states.of(groups).map(|registers| registers.0.len()))?;
        let bytes = states.of(groups).map(|registers| &*registers.0).collect::<Vec<_>>().concat();
        Ok(vec![Arc::new(BinaryArray::try_new(offsets, Buffer::from_vec(bytes), None)?)])
    }

    fn finish(&self, states: &States<Registers>, groups: &[u32]) -> Result<ArrayRef> {
        let counts = states.of(groups).map(|registers| estimate::distinct_count(&registers.0));
        Ok(Arc::new(Int64Array::from_iter_values(counts)))
    }
}
