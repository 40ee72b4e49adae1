//! `sum` and `try_sum`.
//!
//! The state is the sum, which is null until there is a value. Where an overflow can give null, a second column
//! says whether there has been one.

use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::datatypes::{ArrowNativeType, DECIMAL128_MAX_PRECISION, DataType, IntervalUnit};
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::sql_name;

use crate::Resolved;
use crate::arguments::Arguments;
use crate::columns::{from_natives, natives, nulls_where_not};
use crate::fold::{Fold, State, States};

pub(super) fn sum(call: &mut Arguments<'_>) -> Result<Resolved> {
    resolve(call, false)
}

pub(super) fn try_sum(call: &mut Arguments<'_>) -> Result<Resolved> {
    resolve(call, true)
}

fn resolve(call: &Arguments<'_>, is_try: bool) -> Result<Resolved> {
    call.expect(1..=1)?;
    let input = call.number_or_interval(0)?;
    let overflow = Overflow::of(input.data_type(), is_try, call.session().ansi);
    Ok(match input.data_type().clone() {
        DataType::Decimal128(precision, scale) => {
            (Sum::<i128>::new(decimal_sum_type(precision, scale), overflow).into_function(), vec![input])
        }
        months @ DataType::Interval(_) => (Sum::<i32>::new(months, overflow).into_function(), vec![input]),
        micros @ DataType::Duration(_) => (Sum::<i64>::new(micros, overflow).into_function(), vec![input]),
        integer if integer.is_integer() => {
            (Sum::<i64>::new(DataType::Int64, overflow).into_function(), vec![call.cast(input, &DataType::Int64)?])
        }
        _ => {
            (Sum::<f64>::new(DataType::Float64, overflow).into_function(), vec![call.cast(input, &DataType::Float64)?])
        }
    })
}

pub(super) fn decimal_sum_type(precision: u8, scale: i8) -> DataType {
    DataType::Decimal128((precision + 10).min(DECIMAL128_MAX_PRECISION), scale)
}

/// What becomes of a sum that its type cannot hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Overflow {
    Wrap,
    Null,
    Fail,
}

impl Overflow {
    pub fn of(input: &DataType, is_try: bool, ansi: bool) -> Self {
        match input {
            DataType::Float32 | DataType::Float64 => Self::Wrap,
            _ if is_try => Self::Null,
            DataType::Duration(_) | DataType::Interval(IntervalUnit::YearMonth) => Self::Fail,
            _ if ansi => Self::Fail,
            DataType::Decimal128(..) => Self::Null,
            _ => Self::Wrap,
        }
    }

    /// Fails if there was an overflow, and it has to.
    pub fn check(self, overflowed: bool, function: &str, data_type: &DataType) -> Result<()> {
        if !overflowed || self != Self::Fail {
            return Ok(());
        }
        let name = sql_name(data_type);
        Err(Error::failed(format_args!(
            "[ARITHMETIC_OVERFLOW] {function} overflows {name}; use try_{function} to get null instead"
        )))
    }
}

/// A number that can be summed.
pub(super) trait Addend: ArrowNativeType {
    /// The wrapped sum, and whether it overflowed.
    fn plus(self, other: Self) -> (Self, bool);

    /// Whether the number is in the range of this type, which for a decimal is less than that of its bits.
    fn fits(self, _data_type: &DataType) -> bool {
        true
    }
}

impl Addend for i32 {
    #[inline]
    fn plus(self, other: Self) -> (Self, bool) {
        self.overflowing_add(other)
    }
}

impl Addend for i64 {
    #[inline]
    fn plus(self, other: Self) -> (Self, bool) {
        self.overflowing_add(other)
    }
}

impl Addend for i128 {
    #[inline]
    fn plus(self, other: Self) -> (Self, bool) {
        self.overflowing_add(other)
    }

    fn fits(self, data_type: &DataType) -> bool {
        !matches!(data_type, DataType::Decimal128(precision, _) if self.unsigned_abs() >= 10u128.pow(u32::from(*precision)))
    }
}

impl Addend for f64 {
    #[inline]
    fn plus(self, other: Self) -> (Self, bool) {
        (self + other, false)
    }
}

const SEEN: u8 = 1;
const OVERFLOWED: u8 = 2;

/// Packed, so that a group costs one cache miss and no padding.
#[derive(Clone, Copy, Default)]
#[repr(C, packed)]
struct Total<N: Copy> {
    sum: N,
    flags: u8,
}

impl<N: Addend> State for Total<N> {}

#[derive(Debug)]
struct Sum<N> {
    data_type: DataType,
    overflow: Overflow,
    native: PhantomData<N>,
}

impl<N: Addend> Sum<N> {
    fn new(data_type: DataType, overflow: Overflow) -> Self {
        Self { data_type, overflow, native: PhantomData }
    }

    /// A decimal always has the column, so that its state does not depend on `spark.sql.ansi.enabled`.
    fn stores_overflow(&self) -> bool {
        self.overflow == Overflow::Null || matches!(self.data_type, DataType::Decimal128(..))
    }

    fn sums(&self, totals: &[Total<N>], is_valid: impl Fn(Total<N>) -> bool) -> Result<ArrayRef> {
        let nulls = nulls_where_not(totals.len(), |group| is_valid(totals[group]));
        from_natives(&self.data_type, totals.iter().map(|total| total.sum).collect(), nulls)
    }
}

impl<N: Addend> Fold for Sum<N> {
    type State = Total<N>;

    fn data_type(&self) -> DataType {
        self.data_type.clone()
    }

    fn state_types(&self) -> Vec<DataType> {
        [self.data_type.clone()].into_iter().chain(self.stores_overflow().then_some(DataType::Boolean)).collect()
    }

    fn update(&self, states: &mut States<Total<N>>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let values = &natives::<N>(&arguments[0])[..groups.len()];
        let mark = if self.overflow == Overflow::Null { SEEN | OVERFLOWED } else { SEEN };
        let mut any_overflowed = false;
        states.edit_rows(groups, arguments[0].nulls(), |total, row| {
            let (sum, overflowed) = { total.sum }.plus(values[row]);
            *total = Total { sum, flags: total.flags | if overflowed { mark } else { SEEN } };
            any_overflowed |= overflowed;
        });
        self.overflow.check(any_overflowed, "sum", &self.data_type)
    }

    fn merge(&self, states: &mut States<Total<N>>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        if let Some(overflowed) = partial.get(1) {
            for row in overflowed.as_boolean().values().set_indices() {
                states.edit(groups[row], |total| total.flags |= OVERFLOWED);
            }
        }
        self.update(states, groups, partial)
    }

    fn state(&self, states: &States<Total<N>>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        let totals: Vec<_> = states.of(groups).copied().collect();
        let mut columns = vec![self.sums(&totals, |total| total.flags & SEEN != 0)?];
        if self.stores_overflow() {
            let overflowed = totals.iter().map(|total| total.flags & OVERFLOWED != 0);
            columns.push(Arc::new(BooleanArray::new(overflowed.collect(), None)));
        }
        Ok(columns)
    }

    fn finish(&self, states: &States<Total<N>>, groups: &[u32]) -> Result<ArrayRef> {
        let totals: Vec<_> = states.of(groups).copied().collect();
        let is_sound = |total: Total<N>| total.flags & OVERFLOWED == 0 && { total.sum }.fits(&self.data_type);
        self.overflow.check(!totals.iter().copied().all(is_sound), "sum", &self.data_type)?;
        self.sums(&totals, |total| total.flags & SEEN != 0 && is_sound(total))
    }
}
