//! `min` and `max`. The state is the result so far. Types of no fixed width go through [`choice`].

use std::marker::PhantomData;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::{ArrowNativeType, DataType};
use tidewheel_error::Result;

use super::bitwise::{Bitwise, Operation};
use super::choice;
use crate::Resolved;
use crate::arguments::Arguments;
use crate::columns::{from_natives, natives, nulls_where_not};
use crate::fold::{Fold, State, States};

/// An end of an order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Extreme {
    Min,
    Max,
}

impl Extreme {
    /// Whether `key` is strictly nearer this end than `other`.
    pub fn prefers(self, key: &[u8], other: &[u8]) -> bool {
        match self {
            Self::Min => key < other,
            Self::Max => key > other,
        }
    }
}

pub(super) fn resolve(call: &mut Arguments<'_>, extreme: Extreme) -> Result<Resolved> {
    call.expect(1..=1)?;
    call.ignore_distinct();
    let input = call.orderable(0)?;
    let data_type = input.data_type().clone();
    let function = match (&data_type, data_type.primitive_width()) {
        (DataType::Boolean, _) if extreme == Extreme::Min => Bitwise::new(Operation::And, data_type).into_function(),
        (DataType::Boolean, _) => Bitwise::new(Operation::Or, data_type).into_function(),
        (DataType::Float32, _) => Fixed::<f32>::new(extreme, data_type).into_function(),
        (DataType::Float64, _) => Fixed::<f64>::new(extreme, data_type).into_function(),
        (DataType::Decimal128(..), _) => Fixed::<i128>::new(extreme, data_type).into_function(),
        (_, Some(4)) => Fixed::<i32>::new(extreme, data_type).into_function(),
        (_, Some(8)) => Fixed::<i64>::new(extreme, data_type).into_function(),
        (DataType::Int8, _) => Fixed::<i8>::new(extreme, data_type).into_function(),
        (DataType::Int16, _) => Fixed::<i16>::new(extreme, data_type).into_function(),
        _ => choice::extreme(extreme, data_type)?,
    };
    Ok((function, vec![input]))
}

/// Spark's `<`, under which NaN is greater than any other number. For integers the second test compiles away.
#[inline(always)]
fn less<N: PartialOrd>(a: N, b: N) -> bool {
    let is_nan = |x: &N| x.partial_cmp(x).is_none();
    a < b || (is_nan(&b) && !is_nan(&a))
}

/// Packed, so that a group costs one cache miss and no padding.
#[derive(Clone, Copy, Default)]
#[repr(C, packed)]
struct Best<N: Copy> {
    value: N,
    seen: bool,
}

impl<N: ArrowNativeType> State for Best<N> {}

impl<N: Copy> Best<N> {
    #[inline(always)]
    fn offer(&mut self, value: N, beats: impl Fn(N, N) -> bool) {
        let wins = !self.seen | beats(value, self.value);
        *self = Self { value: if wins { value } else { self.value }, seen: true };
    }
}

#[derive(Debug)]
struct Fixed<N> {
    extreme: Extreme,
    data_type: DataType,
    native: PhantomData<N>,
}

impl<N> Fixed<N> {
    fn new(extreme: Extreme, data_type: DataType) -> Self {
        Self { extreme, data_type, native: PhantomData }
    }
}

impl<N: ArrowNativeType> Fold for Fixed<N> {
    type State = Best<N>;

    fn data_type(&self) -> DataType {
        self.data_type.clone()
    }

    fn state_types(&self) -> Vec<DataType> {
        vec![self.data_type.clone()]
    }

    fn update(&self, states: &mut States<Best<N>>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let values = &natives::<N>(&arguments[0])[..groups.len()];
        let nulls = arguments[0].nulls();
        match self.extreme {
            Extreme::Min => states.edit_rows(groups, nulls, |best, row| best.offer(values[row], less)),
            Extreme::Max => states.edit_rows(groups, nulls, |best, row| best.offer(values[row], |a, b| less(b, a))),
        }
        Ok(())
    }

    fn merge(&self, states: &mut States<Best<N>>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        self.update(states, groups, partial)
    }

    fn state(&self, states: &States<Best<N>>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.finish(states, groups)?])
    }

    fn finish(&self, states: &States<Best<N>>, groups: &[u32]) -> Result<ArrayRef> {
        let bests: Vec<_> = states.of(groups).copied().collect();
        let nulls = nulls_where_not(bests.len(), |group| bests[group].seen);
        from_natives(&self.data_type, bests.iter().map(|best| best.value).collect(), nulls)
    }
}
