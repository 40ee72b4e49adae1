//! Variance, standard deviation, skewness, kurtosis, `regr_sxx` and `regr_syy`.
//!
//! The state is doubles: the count, the mean, then the sums of the second and any higher powers of the deviations
//! from the mean. They are updated by the one-pass formulas of Welford and of Meng ("Simpler Online Updates for
//! Arbitrary-Order Central Moments", 2015), with the operations in Spark's order so that the last digit agrees.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array};
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use crate::Resolved;
use crate::arguments::Arguments;
use crate::columns::{any_null, natives};
use crate::fold::{Fold, State, States};

#[derive(Clone, Copy, Debug)]
pub(super) enum Statistic {
    PopulationVariance,
    SampleVariance,
    PopulationDeviation,
    SampleDeviation,
    SumOfSquares,
    Skewness,
    Kurtosis,
}

pub(super) fn resolve(call: &mut Arguments<'_>, statistic: Statistic) -> Result<Resolved> {
    call.expect(1..=1)?;
    Ok((statistic.into_function(), vec![call.double(0)?]))
}

/// The sum of squared deviations of one of two arguments, over the rows in which neither is null.
pub(super) fn of_pairs(call: &mut Arguments<'_>, measured: usize) -> Result<Resolved> {
    call.expect(2..=2)?;
    Ok((Statistic::SumOfSquares.into_function(), vec![call.double(measured)?, call.double(1 - measured)?]))
}

/// A state of doubles, the first of which is a count of rows.
#[derive(Clone, Copy)]
pub(super) struct Doubles<const N: usize>(pub [f64; N]);

impl<const N: usize> State for Doubles<N> {}

impl<const N: usize> Default for Doubles<N> {
    fn default() -> Self {
        Self([0.0; N])
    }
}

impl<const N: usize> Doubles<N> {
    /// Merges partial results, which may have fewer than `N` columns. `combine` sees only states that have rows.
    pub fn merge(
        states: &mut States<Self>,
        groups: &[u32],
        partial: &[ArrayRef],
        combine: impl Fn([f64; N], [f64; N]) -> [f64; N],
    ) {
        let columns: Vec<_> = partial.iter().map(|column| natives::<f64>(column)).collect();
        states.edit_rows(groups, None, |Self(state), row| {
            let other = std::array::from_fn(|field| columns.get(field).map_or(0.0, |column| column[row]));
            if state[0] == 0.0 {
                *state = other;
            } else if other[0] != 0.0 {
                *state = combine(*state, other);
            }
        });
    }

    /// The first `width` fields of these groups, as columns.
    pub fn columns(states: &States<Self>, groups: &[u32], width: usize) -> Vec<ArrayRef> {
        let picked: Vec<_> = states.of(groups).copied().collect();
        let column = |field| Arc::new(Float64Array::from_iter_values(picked.iter().map(|state| state.0[field]))) as _;
        (0..width).map(column).collect()
    }
}

impl Statistic {
    /// The highest power that it needs.
    fn order(self) -> usize {
        match self {
            Self::Kurtosis => 4,
            Self::Skewness => 3,
            _ => 2,
        }
    }

    fn evaluate(self, [n, _, m2, m3, m4]: [f64; 5]) -> Option<f64> {
        match self {
            _ if n == 0.0 => None,
            Self::SampleVariance | Self::SampleDeviation if n == 1.0 => None,
            Self::Skewness | Self::Kurtosis if m2 == 0.0 => None,
            Self::PopulationVariance => Some(m2 / n),
            Self::SampleVariance => Some(m2 / (n - 1.0)),
            Self::PopulationDeviation => Some((m2 / n).sqrt()),
            Self::SampleDeviation => Some((m2 / (n - 1.0)).sqrt()),
            Self::SumOfSquares => Some(m2),
            Self::Skewness => Some(n.sqrt() * m3 / (m2 * m2 * m2).sqrt()),
            Self::Kurtosis => Some(n * m4 / (m2 * m2) - 3.0),
        }
    }
}

impl Fold for Statistic {
    type State = Doubles<5>;

    fn data_type(&self) -> DataType {
        DataType::Float64
    }

    fn state_types(&self) -> Vec<DataType> {
        vec![DataType::Float64; self.order() + 1]
    }

    fn update(&self, states: &mut States<Doubles<5>>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let values = natives::<f64>(&arguments[0]);
        let needs_higher_powers = self.order() > 2;
        states.edit_rows(groups, any_null(arguments).as_ref(), |Doubles([n, mean, m2, m3, m4]), row| {
            *n += 1.0;
            let gap = values[row] - *mean;
            let step = gap / *n;
            *mean += step;
            *m2 += gap * (gap - step);
            if needs_higher_powers {
                let (gap2, step2) = (gap * gap, step * step);
                *m3 = *m3 - 3.0 * step * *m2 + gap * (gap2 - step2);
                *m4 = *m4 - 4.0 * step * *m3 - 6.0 * step2 * *m2 + gap * (gap * gap2 - step * step2);
            }
        });
        Ok(())
    }

    fn merge(&self, states: &mut States<Doubles<5>>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        Doubles::merge(states, groups, partial, |[a, a_mean, a2, a3, a4], [b, b_mean, b2, b3, b4]| {
            let gap = b_mean - a_mean;
            let step = gap / (a + b);
            let m2 = a2 + b2 + gap * step * a * b;
            let m3 = a3 + b3 + step * step * gap * a * b * (a - b) + 3.0 * step * (a * b2 - b * a2);
            let m4 = a4
                + b4
                + step * step * step * gap * a * b * (a * a - a * b + b * b)
                + 6.0 * step * step * (a * a * b2 + b * b * a2)
                + 4.0 * step * (a * b3 - b * a3);
            [a + b, a_mean + step * b, m2, m3, m4]
        });
        Ok(())
    }

    fn state(&self, states: &States<Doubles<5>>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        Ok(Doubles::columns(states, groups, self.order() + 1))
    }

    fn finish(&self, states: &States<Doubles<5>>, groups: &[u32]) -> Result<ArrayRef> {
        Ok(Arc::new(states.of(groups).map(|state| self.evaluate(state.0)).collect::<Float64Array>()))
    }
}
