//! `avg`, `try_avg`, `regr_avgx` and `regr_avgy`.
//!
//! The state is the sum, which is null once it has overflowed, and the count. Integers and floats are summed as
//! doubles; decimals and intervals exactly.

use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Float64Array, Int64Array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL128_MAX_SCALE, DataType, i256};
use tidewheel_error::Result;
use tidewheel_functions::Expr;

use super::sum::{Addend, Overflow, decimal_sum_type};
use crate::Resolved;
use crate::arguments::Arguments;
use crate::columns::{any_null, from_doubles, from_natives, natives, nulls_where_not};
use crate::fold::{Fold, State, States};

/// Spark works out a decimal average in doubles if the result has no more digits than this.
const DOUBLE_DIGITS: u8 = 15;

pub(super) fn avg(call: &mut Arguments<'_>) -> Result<Resolved> {
    call.expect(1..=1)?;
    resolve(call, call.number_or_interval(0)?, false)
}

pub(super) fn try_avg(call: &mut Arguments<'_>) -> Result<Resolved> {
    call.expect(1..=1)?;
    resolve(call, call.number_or_interval(0)?, true)
}

/// The average of one of two arguments, over the rows in which neither is null.
pub(super) fn of_pairs(call: &mut Arguments<'_>, averaged: usize) -> Result<Resolved> {
    call.expect(2..=2)?;
    let (function, mut inputs) = resolve(call, call.number(averaged)?, false)?;
    inputs.push(call.number(1 - averaged)?);
    Ok((function, inputs))
}

fn resolve(call: &Arguments<'_>, input: Expr, is_try: bool) -> Result<Resolved> {
    let overflow = Overflow::of(input.data_type(), is_try, call.session().ansi);
    Ok(match input.data_type().clone() {
        DataType::Decimal128(precision, scale) => {
            let result = DataType::Decimal128(
                (precision + 4).min(DECIMAL128_MAX_PRECISION),
                (scale + 4).min(DECIMAL128_MAX_SCALE),
            );
            (Average::<i128>::new(decimal_sum_type(precision, scale), result, overflow).into_function(), vec![input])
        }
        months @ DataType::Interval(_) => {
            (Average::<i32>::new(months.clone(), months, overflow).into_function(), vec![input])
        }
        micros @ DataType::Duration(_) => {
            (Average::<i64>::new(micros.clone(), micros, overflow).into_function(), vec![input])
        }
        _ => {
            let average = Average::<f64>::new(DataType::Float64, DataType::Float64, Overflow::Wrap);
            (average.into_function(), vec![call.cast(input, &DataType::Float64)?])
        }
    })
}

#[derive(Clone, Copy, Default)]
#[repr(C, packed)]
struct Mean<N: Copy> {
    sum: N,
    count: i64,
    overflowed: bool,
}

impl<N: Addend> State for Mean<N> {}

impl<N: Addend> Mean<N> {
    #[inline(always)]
    fn add(&mut self, sum: N, count: i64) -> bool {
        let (sum, overflowed) = { self.sum }.plus(sum);
        *self = Self { sum, count: self.count + count, overflowed: self.overflowed | overflowed };
        overflowed
    }
}

#[derive(Debug)]
struct Average<N> {
    sum_type: DataType,
    data_type: DataType,
    overflow: Overflow,
    native: PhantomData<N>,
}

impl<N> Average<N> {
    fn new(sum_type: DataType, data_type: DataType, overflow: Overflow) -> Self {
        Self { sum_type, data_type, overflow, native: PhantomData }
    }
}

impl<N: Dividend> Fold for Average<N> {
    type State = Mean<N>;

    fn data_type(&self) -> DataType {
        self.data_type.clone()
    }

    fn state_types(&self) -> Vec<DataType> {
        vec![self.sum_type.clone(), DataType::Int64]
    }

    fn update(&self, states: &mut States<Mean<N>>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let values = &natives::<N>(&arguments[0])[..groups.len()];
        let mut overflowed = false;
        states.edit_rows(groups, any_null(arguments).as_ref(), |mean, row| overflowed |= mean.add(values[row], 1));
        self.overflow.check(overflowed, "avg", &self.sum_type)
    }

    fn merge(&self, states: &mut States<Mean<N>>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        let sums = &natives::<N>(&partial[0])[..groups.len()];
        let counts = &natives::<i64>(&partial[1])[..groups.len()];
        let mut overflowed = false;
        states.edit_rows(groups, partial[0].nulls(), |mean, row| overflowed |= mean.add(sums[row], counts[row]));
        if let Some(nulls) = partial[0].nulls() {
            let lost = NullBuffer::new(!nulls.inner());
            states.edit_rows(groups, Some(&lost), |mean, row| {
                *mean = Mean { sum: mean.sum, count: mean.count + counts[row], overflowed: true };
            });
        }
        self.overflow.check(overflowed, "avg", &self.sum_type)
    }

    fn state(&self, states: &States<Mean<N>>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        let means: Vec<_> = states.of(groups).copied().collect();
        let nulls = nulls_where_not(means.len(), |group| !means[group].overflowed);
        let sums = from_natives(&self.sum_type, means.iter().map(|mean| mean.sum).collect(), nulls)?;
        Ok(vec![sums, Arc::new(Int64Array::from_iter_values(means.iter().map(|mean| mean.count)))])
    }

    fn finish(&self, states: &States<Mean<N>>, groups: &[u32]) -> Result<ArrayRef> {
        let means: Vec<_> = states.of(groups).copied().collect();
        let results = N::divide(self, &means)?;
        let empty = means.iter().filter(|mean| mean.count == 0).count();
        self.overflow.check(results.null_count() > empty, "avg", &self.data_type)?;
        Ok(results)
    }
}

/// A sum that can be divided by its count.
trait Dividend: Addend {
    /// Each average, or null where there were no values or there was an overflow.
    fn divide(average: &Average<Self>, means: &[Mean<Self>]) -> Result<ArrayRef>;
}

impl Dividend for f64 {
    fn divide(average: &Average<Self>, means: &[Mean<Self>]) -> Result<ArrayRef> {
        let nulls = nulls_where_not(means.len(), |group| means[group].count > 0);
        from_natives(&average.data_type, means.iter().map(|mean| mean.sum / mean.count as f64).collect(), nulls)
    }
}

impl Dividend for i32 {
    fn divide(average: &Average<Self>, means: &[Mean<Self>]) -> Result<ArrayRef> {
        divide_exactly(average, means, 1)
    }
}

impl Dividend for i64 {
    fn divide(average: &Average<Self>, means: &[Mean<Self>]) -> Result<ArrayRef> {
        divide_exactly(average, means, 1)
    }
}

impl Dividend for i128 {
    fn divide(average: &Average<Self>, means: &[Mean<Self>]) -> Result<ArrayRef> {
        let (&DataType::Decimal128(_, sum_scale), &DataType::Decimal128(precision, scale)) =
            (&average.sum_type, &average.data_type)
        else {
            unreachable!("only decimals are summed in 128 bits");
        };
        if precision > DOUBLE_DIGITS {
            return divide_exactly(average, means, 10i128.pow((scale - sum_scale) as u32));
        }
        let unit = 10f64.powi(sum_scale.into());
        let doubles = means.iter().map(|mean| (mean.count > 0).then(|| mean.sum as f64 / mean.count as f64 / unit));
        from_doubles(doubles.collect::<Float64Array>(), &average.data_type)
    }
}

/// `sum * factor / count`, with halves rounded away from zero.
fn divide_exactly<N>(average: &Average<N>, means: &[Mean<N>], factor: i128) -> Result<ArrayRef>
where
    N: Addend + Into<i128> + TryFrom<i128>,
{
    let divide = |mean: &Mean<N>| {
        if mean.count == 0 || mean.overflowed || !{ mean.sum }.fits(&average.sum_type) {
            return None;
        }
        let dividend = i256::from_i128({ mean.sum }.into()) * i256::from_i128(factor);
        let half = i256::from_i128((mean.count / 2).into()) * dividend.signum();
        let quotient = (dividend + half) / i256::from_i128(mean.count.into());
        N::try_from(quotient.to_i128()?).ok().filter(|quotient| quotient.fits(&average.data_type))
    };
    let quotients: Vec<_> = means.iter().map(divide).collect();
    let nulls = nulls_where_not(quotients.len(), |group| quotients[group].is_some());
    from_natives(&average.data_type, quotients.into_iter().map(Option::unwrap_or_default).collect(), nulls)
}
