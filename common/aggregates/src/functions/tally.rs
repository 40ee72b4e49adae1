//! Functions of the distinct values in a group: `collect_set`, `mode`, exact percentiles, and `DISTINCT` calls.
//!
//! The state is the distinct rows in ascending order, as an array of each argument. Where it matters how often
//! each was seen, an array of counts follows.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::slice::from_ref;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};
use tidewheel_functions::Expr;
use tidewheel_functions::types::list_of;

use crate::arguments::Arguments;
use crate::columns::{Lists, any_null, list, natives, offsets};
use crate::fold::{Fold, State, States};
use crate::packing::{Packer, contains};
use crate::{AggregateFunction, Resolved};

pub(super) fn set(call: &mut Arguments<'_>) -> Result<Resolved> {
    call.expect(1..=1)?;
    call.ignore_distinct();
    call.ignore_nulls();
    let input = call.any(0);
    if contains(input.data_type(), |data_type| matches!(data_type, DataType::Map(..))) {
        return Err(call.wrong_type(0, "of a type with no map in it"));
    }
    Ok((tally(Keeps::Values, from_ref(&input), Set)?, vec![input]))
}

pub(super) fn mode(call: &mut Arguments<'_>) -> Result<Resolved> {
    let (input, greatest) = match call.within_group()? {
        [] => {
            call.expect(1..=2)?;
            // The flag asks for the least of values that tie, which is what a call without it gets too.
            call.flag(1)?;
            (call.any(0), false)
        }
        [level] => {
            call.expect(0..=0)?;
            (level.value.clone(), level.descending)
        }
        _ => return Err(call.refuse("is ordered by one expression")),
    };
    Ok((tally(Keeps::Counts, from_ref(&input), Mode { greatest })?, vec![input]))
}

/// `function` over each group's distinct rows.
pub(crate) fn distinct(function: Arc<dyn AggregateFunction>, inputs: &[Expr]) -> Result<Arc<dyn AggregateFunction>> {
    tally(Keeps::Rows, inputs, Distinct(function))
}

pub(super) fn tally(keeps: Keeps, inputs: &[Expr], summary: impl Summary) -> Result<Arc<dyn AggregateFunction>> {
    Ok(Tally { keeps, packer: Packer::of(inputs)?, summary: Box::new(summary) }.into_function())
}

/// What a tally keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Keeps {
    /// Each distinct row, with or without nulls.
    Rows,
    /// Each distinct value that is not null.
    Values,
    /// The same, with its count.
    Counts,
    /// The same again, but -0.0 is not 0.0. A second argument, if there is one, says how many times its row counts.
    Numbers,
}

impl Keeps {
    fn counts(self) -> bool {
        matches!(self, Self::Counts | Self::Numbers)
    }
}

/// How a result follows from a tally.
pub(super) trait Summary: Debug + Send + Sync + 'static {
    fn data_type(&self, tallied: &DataType) -> DataType;

    /// A result for each list. The lists are the state, as the module describes it.
    fn finish(&self, lists: &Lists) -> Result<ArrayRef>;
}

#[derive(Default)]
struct Counts {
    by_key: BTreeMap<Box<[u8]>, i64>,
    key_bytes: usize,
}

impl State for Counts {
    fn heap_bytes(&self) -> usize {
        // A B-tree's nodes have room for 11 entries, and are about two thirds full.
        const ENTRY: usize = size_of::<(Box<[u8]>, i64)>();
        self.by_key.len().div_ceil(7) * 12 * ENTRY + self.key_bytes
    }
}

#[derive(Debug)]
struct Tally {
    keeps: Keeps,
    packer: Packer,
    summary: Box<dyn Summary>,
}

impl Tally {
    fn lists(&self, states: &States<Counts>, groups: &[u32]) -> Result<Lists> {
        let offsets = offsets(states.of(groups).map(|counts| counts.by_key.len()))?;
        let entries = states.of(groups).flat_map(|counts| &counts.by_key);
        let mut elements = self.packer.unpack(entries.clone().map(|(key, _)| &**key))?;
        if self.keeps.counts() {
            elements.push(Arc::new(Int64Array::from_iter_values(entries.map(|(_, &count)| count))));
        }
        Ok(Lists { elements, offsets })
    }
}

impl Fold for Tally {
    type State = Counts;

    fn data_type(&self) -> DataType {
        self.summary.data_type(&self.packer.types()[0])
    }

    fn state_types(&self) -> Vec<DataType> {
        let counts = self.keeps.counts().then_some(DataType::Int64);
        self.packer.types().iter().cloned().chain(counts).map(list_of).collect()
    }

    fn update(&self, states: &mut States<Counts>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let (values, weights) = arguments.split_at(self.packer.types().len());
        let keys = if self.keeps == Keeps::Numbers { self.packer.pack(values)? } else { self.packer.keys(values)? };
        let weights = weights.first().map(|weights| natives::<i64>(weights));
        let skipped = if self.keeps == Keeps::Rows { None } else { any_null(arguments) };
        let mut least_weight = 0;
        states.edit_rows(groups, skipped.as_ref(), |counts, row| {
            let (key, weight) = (keys.row(row).data(), weights.as_ref().map_or(1, |weights| weights[row]));
            if weight <= 0 {
                least_weight = least_weight.min(weight);
            } else if let Some(count) = counts.by_key.get_mut(key) {
                *count = count.saturating_add(weight);
            } else {
                counts.by_key.insert(key.into(), weight);
                counts.key_bytes += key.len();
            }
        });
        if least_weight < 0 {
            return Err(Error::failed(format_args!(
                "[NEGATIVE_VALUES_IN_FREQUENCY_EXPRESSION] a percentile's frequency is {least_weight}; it cannot be negative"
            )));
        }
        Ok(())
    }

    fn merge(&self, states: &mut States<Counts>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        let lists = Lists::from_columns(partial);
        self.update(states, &lists.element_groups(groups.iter().copied()), &lists.elements)
    }

    fn state(&self, states: &States<Counts>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        self.lists(states, groups)?.into_columns()
    }

    fn finish(&self, states: &States<Counts>, groups: &[u32]) -> Result<ArrayRef> {
        self.summary.finish(&self.lists(states, groups)?)
    }
}

#[derive(Debug)]
struct Set;

impl Summary for Set {
    fn data_type(&self, tallied: &DataType) -> DataType {
        list_of(tallied.clone())
    }

    fn finish(&self, lists: &Lists) -> Result<ArrayRef> {
        list(lists.elements[0].clone(), &lists.offsets, None)
    }
}

#[derive(Debug)]
struct Mode {
    /// Whether a tie goes to the greatest value, not the least.
    greatest: bool,
}

impl Summary for Mode {
    fn data_type(&self, tallied: &DataType) -> DataType {
        tallied.clone()
    }

    fn finish(&self, lists: &Lists) -> Result<ArrayRef> {
        let counts = natives::<i64>(&lists.elements[1]);
        let count = |&row: &usize| counts[row];
        // Of equal elements, `max_by_key` gives the last.
        let modes = lists
            .ranges()
            .map(|rows| if self.greatest { rows.max_by_key(count) } else { rows.rev().max_by_key(count) });
        Ok(take(&lists.elements[0], &modes.map(|row| row.map(|row| row as u32)).collect::<UInt32Array>(), None)?)
    }
}

#[derive(Debug)]
struct Distinct(Arc<dyn AggregateFunction>);

impl Summary for Distinct {
    fn data_type(&self, _: &DataType) -> DataType {
        self.0.data_type()
    }

    fn finish(&self, lists: &Lists) -> Result<ArrayRef> {
        let groups = 0..lists.ranges().len() as u32;
        let mut accumulator = self.0.accumulator();
        accumulator.grow(groups.len());
        accumulator.update(&lists.element_groups(groups.clone()), &lists.elements)?;
        accumulator.finish(&groups.collect::<Vec<_>>())
    }
}
