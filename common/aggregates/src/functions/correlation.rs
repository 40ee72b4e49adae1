//! Covariance, correlation and linear regression, over the rows in which neither argument is null.
//!
//! The state is six doubles: the count, the means of the two inputs, the sum of the products of their deviations,
//! and the sum of each one's squared deviations.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array};
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use super::moments::Doubles;
use crate::Resolved;
use crate::arguments::Arguments;
use crate::columns::{any_null, natives};
use crate::fold::{Fold, States};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Measure {
    PopulationCovariance,
    SampleCovariance,
    Correlation,
    SumOfProducts,
    Determination,
    Slope,
    Intercept,
}

pub(super) fn resolve(call: &mut Arguments<'_>, measure: Measure) -> Result<Resolved> {
    call.expect(2..=2)?;
    let mut inputs = vec![call.double(0)?, call.double(1)?];
    if measure.fits_a_line() {
        inputs.reverse();
    }
    Ok((measure.into_function(), inputs))
}

impl Measure {
    /// For these two, Spark puts the independent variable first and updates its squares as a variance does.
    /// Either choice shows in the last digit.
    fn fits_a_line(self) -> bool {
        matches!(self, Self::Slope | Self::Intercept)
    }

    fn evaluate(self, [n, x_mean, y_mean, xy, xx, yy]: [f64; 6]) -> Option<f64> {
        let spread = (xx * yy).sqrt();
        match self {
            _ if n == 0.0 => None,
            Self::SampleCovariance | Self::Correlation if n == 1.0 => None,
            Self::PopulationCovariance => Some(xy / n),
            Self::SampleCovariance => Some(xy / (n - 1.0)),
            Self::SumOfProducts => Some(xy),
            Self::Correlation => (spread != 0.0).then(|| xy / spread),
            Self::Determination if yy == 0.0 => None,
            Self::Determination if xx == 0.0 => Some(1.0),
            Self::Determination => Some((xy / spread) * (xy / spread)),
            Self::Slope | Self::Intercept if xx == 0.0 => None,
            Self::Slope => Some(xy / xx),
            Self::Intercept => Some(y_mean - xy / xx * x_mean),
        }
    }
}

impl Fold for Measure {
    type State = Doubles<6>;

    fn data_type(&self) -> DataType {
        DataType::Float64
    }

    fn state_types(&self) -> Vec<DataType> {
        vec![DataType::Float64; 6]
    }

    fn update(&self, states: &mut States<Doubles<6>>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let (xs, ys) = (natives::<f64>(&arguments[0]), natives::<f64>(&arguments[1]));
        let fits_a_line = self.fits_a_line();
        states.edit_rows(groups, any_null(arguments).as_ref(), |Doubles([n, x_mean, y_mean, xy, xx, yy]), row| {
            let (x, y) = (xs[row], ys[row]);
            let (x_gap, y_gap) = (x - *x_mean, y - *y_mean);
            *n += 1.0;
            *x_mean += x_gap / *n;
            *y_mean += y_gap / *n;
            *xy += x_gap * (y - *y_mean);
            *xx += x_gap * if fits_a_line { x_gap - x_gap / *n } else { x - *x_mean };
            *yy += y_gap * (y - *y_mean);
        });
        Ok(())
    }

    fn merge(&self, states: &mut States<Doubles<6>>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        Doubles::merge(states, groups, partial, |[a, ax, ay, axy, axx, ayy], [b, bx, by, bxy, bxx, byy]| {
            let (x_gap, y_gap) = (bx - ax, by - ay);
            let (x_step, y_step) = (x_gap / (a + b), y_gap / (a + b));
            [
                a + b,
                ax + x_step * b,
                ay + y_step * b,
                axy + bxy + x_gap * y_step * a * b,
                axx + bxx + x_gap * x_step * a * b,
                ayy + byy + y_gap * y_step * a * b,
            ]
        });
        Ok(())
    }

    fn state(&self, states: &States<Doubles<6>>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        Ok(Doubles::columns(states, groups, 6))
    }

    fn finish(&self, states: &States<Doubles<6>>, groups: &[u32]) -> Result<ArrayRef> {
        Ok(Arc::new(states.of(groups).map(|state| self.evaluate(state.0)).collect::<Float64Array>()))
    }
}
