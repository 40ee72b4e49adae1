//! All of an aggregate's functions, run as one.

use arrow::array::ArrayRef;
use arrow::datatypes::{Field, Fields};
use tidewheel_aggregates::Accumulator;
use tidewheel_error::{Context, Result};
use tidewheel_plan::physical::AggregateCall;

use crate::columns;

/// An accumulator for each call. Their partial results, side by side, are a group's state.
pub(crate) struct Calls {
    calls: Vec<Running>,
}

struct Running {
    call: AggregateCall,
    state_columns: usize,
    accumulator: Box<dyn Accumulator>,
}

impl Calls {
    pub(crate) fn new(calls: &[AggregateCall]) -> Self {
        let start = |call: &AggregateCall| Running {
            call: call.clone(),
            state_columns: call.function.state_types().len(),
            accumulator: call.function.accumulator(),
        };
        Self { calls: calls.iter().map(start).collect() }
    }

    /// The columns of the state, named after what they compute.
    pub(super) fn state_fields(&self) -> Fields {
        let fields = self.calls.iter().flat_map(|Running { call, .. }| {
            let types = call.function.state_types().into_iter().enumerate();
            types.map(|(index, data_type)| Field::new(format!("{}#{index}", call.name), data_type, true))
        });
        fields.collect()
    }

    pub(super) fn are_order_sensitive(&self) -> bool {
        self.calls.iter().any(|running| running.call.function.is_order_sensitive())
    }

    pub(crate) fn grow(&mut self, groups: usize) {
        self.calls.iter_mut().for_each(|running| running.accumulator.grow(groups));
    }

    /// Adds input rows.
    pub(super) fn update(&mut self, groups: &[u32], input: &[ArrayRef]) -> Result<()> {
        self.calls.iter_mut().try_for_each(|Running { call, accumulator, .. }| {
            let arguments: Vec<_> = call.arguments.iter().map(|&column| input[column].clone()).collect();
            let updated = match call.filter {
                None => accumulator.update(groups, &arguments),
                Some(filter) => {
                    let rows = columns::positions(&columns::truth(&input[filter]));
                    accumulator.update(&columns::pick(groups, &rows), &columns::take(&arguments, &rows)?)
                }
            };
            updated.at(|| &call.name)
        })
    }

    /// Adds partial results.
    pub(crate) fn merge(&mut self, groups: &[u32], mut state: &[ArrayRef]) -> Result<()> {
        self.calls.iter_mut().try_for_each(|Running { call, state_columns, accumulator }| {
            let own;
            (own, state) = state.split_at(*state_columns);
            accumulator.merge(groups, own).at(|| &call.name)
        })
    }

    pub(super) fn state(&self, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        let states = self.calls.iter().map(|running| running.accumulator.state(groups));
        Ok(states.collect::<Result<Vec<_>>>()?.concat())
    }

    pub(crate) fn finish(&self, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        self.calls.iter().map(|running| running.accumulator.finish(groups).at(|| &running.call.name)).collect()
    }

    pub(super) fn reset(&mut self, groups: &[u32]) {
        self.calls.iter_mut().for_each(|running| running.accumulator.reset(groups));
    }

    /// Forgets every group.
    pub(super) fn clear(&mut self) {
        self.calls.iter_mut().for_each(|running| running.accumulator = running.call.function.accumulator());
    }

    pub(super) fn bytes(&self) -> usize {
        self.calls.iter().map(|running| running.accumulator.bytes()).sum()
    }
}
