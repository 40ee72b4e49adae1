//! Exact percentiles: `percentile`, `median`, `percentile_cont` and `percentile_disc`. Their state is a tally.

use arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Float64Type};
use tidewheel_error::Result;
use tidewheel_functions::types::list_of;
use tidewheel_functions::{Expr, compare};

use super::tally::{Keeps, Summary, tally};
use crate::Resolved;
use crate::arguments::Arguments;
use crate::columns::{Lists, from_doubles, list, natives, nulls_where_not, to_doubles};

pub(super) fn percentile(call: &mut Arguments<'_>) -> Result<Resolved> {
    call.expect(2..=3)?;
    let mut inputs = vec![call.number_or_interval(0)?];
    if call.len() == 3 {
        inputs.push(call.cast(call.integer(2)?, &DataType::Int64)?);
    }
    resolve(Percentile { fractions: Fractions::of(call, 1)?, descending: false, discrete: false }, inputs)
}

pub(super) fn median(call: &mut Arguments<'_>) -> Result<Resolved> {
    call.expect(1..=1)?;
    let fractions = Fractions { values: vec![0.5], is_array: false };
    resolve(Percentile { fractions, descending: false, discrete: false }, vec![call.number_or_interval(0)?])
}

pub(super) fn continuous(call: &mut Arguments<'_>) -> Result<Resolved> {
    within_group(call, false)
}

pub(super) fn discrete(call: &mut Arguments<'_>) -> Result<Resolved> {
    within_group(call, true)
}

fn within_group(call: &mut Arguments<'_>, discrete: bool) -> Result<Resolved> {
    call.expect(1..=1)?;
    let [level] = call.within_group()? else {
        return Err(call.refuse("needs WITHIN GROUP (ORDER BY ...) with one expression"));
    };
    if call.is_distinct() {
        return Err(call.refuse("does not take DISTINCT"));
    }
    let Some(input) = call.as_number_or_interval(level.value.clone())? else {
        return Err(call.refuse("must be ordered by a number or an interval"));
    };
    resolve(Percentile { fractions: Fractions::of(call, 0)?, descending: level.descending, discrete }, vec![input])
}

fn resolve(percentile: Percentile, inputs: Vec<Expr>) -> Result<Resolved> {
    Ok((tally(Keeps::Numbers, &inputs[..1], percentile)?, inputs))
}

/// The percentiles that a call asks for.
#[derive(Debug)]
pub(super) struct Fractions {
    /// Each is from 0 to 1.
    pub values: Vec<f64>,
    /// Whether they were given as an array, which makes the result one.
    is_array: bool,
}

impl Fractions {
    pub fn of(call: &Arguments<'_>, position: usize) -> Result<Self> {
        let is_array = matches!(call.data_type(position), DataType::List(_));
        let data_type = if is_array { list_of(DataType::Float64) } else { DataType::Float64 };
        let given = call.constant(position, &data_type)?.filter(|given| given.is_valid(0));
        let given = given.map(|given| if is_array { given.as_list::<i32>().value(0) } else { given });
        let values = given.and_then(|given| given.as_primitive::<Float64Type>().iter().collect::<Option<Vec<_>>>());
        match values {
            Some(values) if values.iter().all(|value| (0.0..=1.0).contains(value)) => Ok(Self { values, is_array }),
            _ => Err(call.refuse("takes a percentage from 0.0 to 1.0, or an array of them")),
        }
    }

    pub fn result_type(&self, value: DataType) -> DataType {
        if self.is_array { list_of(value) } else { value }
    }

    /// The results, as `value`s or arrays of them, from each group's percentiles. A group with none gives null.
    pub fn results(&self, groups: &[Vec<f64>], value: &DataType) -> Result<ArrayRef> {
        if !self.is_array {
            return from_doubles(groups.iter().map(|found| found.first().copied()).collect(), value);
        }
        let elements = from_doubles(Float64Array::from(groups.concat()), value)?;
        let nulls = nulls_where_not(groups.len(), |group| !groups[group].is_empty());
        list(elements, &OffsetBuffer::from_lengths(groups.iter().map(Vec::len)), nulls)
    }
}

#[derive(Debug)]
struct Percentile {
    fractions: Fractions,
    descending: bool,
    /// Whether it picks a value, and never goes between two.
    discrete: bool,
}

impl Percentile {
    /// `ranked` holds each value, in order, with the number of rows up to and including its own.
    fn find(&self, ranked: &[(f64, i64)], fraction: f64) -> f64 {
        let last = ranked.len() - 1;
        let rows = ranked[last].1;
        let nth = |n: f64| ranked[ranked.partition_point(|&(_, rank)| rank < n as i64).min(last)].0;
        if self.discrete {
            return nth((rows as f64 * fraction).ceil());
        }
        let position = (rows - 1) as f64 * fraction;
        let (below, above) = (position.floor(), position.ceil());
        let (low, high) = (nth(below + 1.0), nth(above + 1.0));
        if low == high { low } else { low + (position - below) * (high - low) }
    }
}

fn value_type(input: &DataType) -> DataType {
    if input.is_numeric() { DataType::Float64 } else { input.clone() }
}

impl Summary for Percentile {
    fn data_type(&self, tallied: &DataType) -> DataType {
        self.fractions.result_type(value_type(tallied))
    }

    fn finish(&self, lists: &Lists) -> Result<ArrayRef> {
        let (values, counts) = (to_doubles(&lists.elements[0])?, natives::<i64>(&lists.elements[1]));
        let mut ranked: Vec<(f64, i64)> = Vec::new();
        let groups = lists.ranges().map(|rows| {
            if rows.is_empty() {
                return Vec::new();
            }
            ranked.clear();
            ranked.extend(rows.map(|row| (values[row], counts[row])));
            // The tally goes by bits, which puts a NaN with its sign bit set first.
            ranked.sort_by(|a, b| compare::doubles(a.0, b.0));
            if self.descending {
                ranked.reverse();
            }
            for index in 1..ranked.len() {
                ranked[index].1 = ranked[index].1.saturating_add(ranked[index - 1].1);
            }
            self.fractions.values.iter().map(|&fraction| self.find(&ranked, fraction)).collect()
        });
        self.fractions.results(&groups.collect::<Vec<_>>(), &value_type(lists.elements[0].data_type()))
    }
}
