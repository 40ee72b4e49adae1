//! `percentile_approx`.
//!
//! The state is a [`Summary`] as four arrays: its samples' values, gaps and slacks, then its pending values.

mod summary;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Float64Array, Int64Array};
use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_functions::types::list_of;

use self::summary::{Sample, Summary};
use super::percentile::Fractions;
use crate::Resolved;
use crate::arguments::Arguments;
use crate::columns::{Lists, list, natives, offsets, to_doubles};
use crate::fold::{Fold, State, States};

const DEFAULT_ACCURACY: i64 = 10_000;

pub(super) fn resolve(call: &mut Arguments<'_>) -> Result<Resolved> {
    call.expect(2..=3)?;
    let input = match call.data_type(0) {
        DataType::Date32 | DataType::Timestamp(..) => call.any(0),
        _ => call.number_or_interval(0)?,
    };
    let error = 1.0 / call.whole_number(2, 1..=i32::MAX.into())?.unwrap_or(DEFAULT_ACCURACY) as f64;
    let function =
        ApproxPercentile { fractions: Fractions::of(call, 1)?, error, value_type: input.data_type().clone() };
    Ok((function.into_function(), vec![input]))
}

#[derive(Debug)]
struct ApproxPercentile {
    fractions: Fractions,
    /// How far a result's rank may be off, as a fraction of the rows.
    error: f64,
    value_type: DataType,
}

impl State for Summary {
    fn heap_bytes(&self) -> usize {
        self.samples.capacity() * size_of::<Sample>() + self.pending.capacity() * size_of::<f64>()
    }
}

impl Fold for ApproxPercentile {
    type State = Summary;

    fn data_type(&self) -> DataType {
        self.fractions.result_type(self.value_type.clone())
    }

    fn state_types(&self) -> Vec<DataType> {
        [DataType::Float64, DataType::Int64, DataType::Int64, DataType::Float64].map(list_of).to_vec()
    }

    fn is_order_sensitive(&self) -> bool {
        true
    }

    fn update(&self, states: &mut States<Summary>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let values = to_doubles(&arguments[0])?;
        states.edit_rows(groups, arguments[0].nulls(), |summary, row| summary.insert(values[row], self.error));
        Ok(())
    }

    fn merge(&self, states: &mut States<Summary>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        let (samples, pending) = (Lists::from_columns(&partial[..3]), Lists::from_columns(&partial[3..]));
        let (values, pending_values) = (natives::<f64>(&samples.elements[0]), natives::<f64>(&pending.elements[0]));
        let (gaps, slacks) = (natives::<i64>(&samples.elements[1]), natives::<i64>(&samples.elements[2]));
        states.edit_rows(groups, None, |summary, row| {
            let samples = samples.range(row).map(|at| Sample { value: values[at], gap: gaps[at], slack: slacks[at] });
            let other = Summary { samples: samples.collect(), pending: pending_values[pending.range(row)].to_vec() };
            summary.merge(other, self.error);
        });
        Ok(())
    }

    fn state(&self, states: &States<Summary>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        let summaries = states.of(groups);
        let samples = summaries.clone().flat_map(|summary| &summary.samples);
        let elements: Vec<ArrayRef> = vec![
            Arc::new(Float64Array::from_iter_values(samples.clone().map(|sample| sample.value))),
            Arc::new(Int64Array::from_iter_values(samples.clone().map(|sample| sample.gap))),
            Arc::new(Int64Array::from_iter_values(samples.map(|sample| sample.slack))),
        ];
        let sample_offsets = offsets(summaries.clone().map(|summary| summary.samples.len()))?;
        let mut columns = Lists { elements, offsets: sample_offsets }.into_columns()?;
        let pending = Float64Array::from_iter_values(summaries.clone().flat_map(|summary| &summary.pending).copied());
        columns.push(list(Arc::new(pending), &offsets(summaries.map(|summary| summary.pending.len()))?, None)?);
        Ok(columns)
    }

    fn finish(&self, states: &States<Summary>, groups: &[u32]) -> Result<ArrayRef> {
        let found = states.of(groups).map(|summary| summary.quantiles(&self.fractions.values, self.error));
        self.fractions.results(&found.collect::<Vec<_>>(), &self.value_type)
    }
}
