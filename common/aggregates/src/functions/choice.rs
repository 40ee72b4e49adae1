//! Functions whose result is the value of one row: `first`, `last`, `any_value`, `min_by`, `max_by`, and `min` and
//! `max` of types with no fixed width.
//!
//! The state is the chosen row's arguments. `first` and `last` add whether there is such a row, as it may be null.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use super::extreme::Extreme;
use super::top;
use crate::arguments::Arguments;
use crate::fold::{Fold, State, States};
use crate::packing::{Packer, contains};
use crate::{AggregateFunction, Resolved};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum End {
    First,
    Last,
}

pub(super) fn positional(call: &mut Arguments<'_>, end: End) -> Result<Resolved> {
    call.expect(1..=2)?;
    let ignore_nulls = call.ignore_nulls() | call.flag(1)?.unwrap_or(false);
    let inputs = vec![call.any(0)];
    Ok((Positional { end, ignore_nulls, packer: Packer::of(&inputs)? }.into_function(), inputs))
}

pub(super) fn extreme(extreme: Extreme, data_type: DataType) -> Result<Arc<dyn AggregateFunction>> {
    Ok(Ranked::new(extreme, &[data_type])?.into_function())
}

pub(super) fn by(call: &mut Arguments<'_>, extreme: Extreme) -> Result<Resolved> {
    call.expect(2..=3)?;
    let inputs = vec![call.any(0), call.orderable(1)?];
    let types = [inputs[0].data_type().clone(), inputs[1].data_type().clone()];
    let function = match call.whole_number(2, 1..=top::MAX_COUNT)? {
        Some(count) => top::function(extreme, count as usize, &types)?,
        None => Ranked::new(extreme, &types)?.into_function(),
    };
    Ok((function, inputs))
}

/// A row, and the key that it was chosen by. A better row reuses the allocation.
#[derive(Default)]
pub(super) struct Chosen {
    /// The key, then the packed row. It is empty until a row is chosen, as no packed row is.
    bytes: Vec<u8>,
    key_length: usize,
}

impl Chosen {
    pub fn set(&mut self, key: &[u8], row: &[u8]) {
        self.bytes.clear();
        self.bytes.reserve_exact(key.len() + row.len());
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(row);
        self.key_length = key.len();
    }

    fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn key(&self) -> &[u8] {
        &self.bytes[..self.key_length]
    }

    /// With no row after it, the key is the row.
    pub fn row(&self) -> &[u8] {
        if self.key_length == self.bytes.len() { &self.bytes } else { &self.bytes[self.key_length..] }
    }
}

impl State for Chosen {
    fn heap_bytes(&self) -> usize {
        self.bytes.capacity()
    }
}

fn unpack(packer: &Packer, states: &States<Chosen>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
    packer.unpack_or_null(states.of(groups).map(|chosen| (!chosen.is_empty()).then(|| chosen.row())))
}

#[derive(Debug)]
struct Positional {
    end: End,
    ignore_nulls: bool,
    packer: Packer,
}

impl Positional {
    fn offer(
        &self,
        states: &mut States<Chosen>,
        groups: &[u32],
        values: &[ArrayRef],
        skipped: Option<NullBuffer>,
    ) -> Result<()> {
        let rows = self.packer.pack(values)?;
        states.edit_rows(groups, skipped.as_ref(), |chosen, row| {
            if self.end == End::Last || chosen.is_empty() {
                chosen.set(&[], rows.row(row).data());
            }
        });
        Ok(())
    }
}

impl Fold for Positional {
    type State = Chosen;

    fn data_type(&self) -> DataType {
        self.packer.types()[0].clone()
    }

    fn state_types(&self) -> Vec<DataType> {
        vec![self.data_type(), DataType::Boolean]
    }

    fn is_order_sensitive(&self) -> bool {
        true
    }

    fn update(&self, states: &mut States<Chosen>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        self.offer(states, groups, arguments, arguments[0].logical_nulls().filter(|_| self.ignore_nulls))
    }

    fn merge(&self, states: &mut States<Chosen>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        self.offer(states, groups, &partial[..1], Some(NullBuffer::new(partial[1].as_boolean().values().clone())))
    }

    fn state(&self, states: &States<Chosen>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        let seen = BooleanArray::new(states.of(groups).map(|chosen| !chosen.is_empty()).collect(), None);
        Ok(vec![self.finish(states, groups)?, Arc::new(seen)])
    }

    fn finish(&self, states: &States<Chosen>, groups: &[u32]) -> Result<ArrayRef> {
        Ok(unpack(&self.packer, states, groups)?.swap_remove(0))
    }
}

/// The first argument of the row whose last argument is the least or the greatest.
#[derive(Debug)]
struct Ranked {
    extreme: Extreme,
    rows: Packer,
    keys: Packer,
    /// Whether a key unpacks to the whole row, which then need not be kept beside it.
    key_is_row: bool,
}

impl Ranked {
    fn new(extreme: Extreme, types: &[DataType]) -> Result<Self> {
        let key_is_row = matches!(types, [only] if !contains(only, DataType::is_floating));
        Ok(Self { extreme, rows: Packer::new(types)?, keys: Packer::new(&types[types.len() - 1..])?, key_is_row })
    }

    /// As in Spark, `min_by` and `max_by` take the later of two rows that tie.
    fn later_wins_tie(&self) -> bool {
        self.rows.types().len() > 1
    }
}

impl Fold for Ranked {
    type State = Chosen;

    fn data_type(&self) -> DataType {
        self.rows.types()[0].clone()
    }

    fn state_types(&self) -> Vec<DataType> {
        self.rows.types().to_vec()
    }

    fn is_order_sensitive(&self) -> bool {
        self.later_wins_tie()
    }

    fn update(&self, states: &mut States<Chosen>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let ranked_by = &arguments[arguments.len() - 1..];
        let keys = self.keys.keys(ranked_by)?;
        let rows = if self.key_is_row { None } else { Some(self.rows.pack(arguments)?) };
        let later_wins_tie = self.later_wins_tie();
        states.edit_rows(groups, ranked_by[0].logical_nulls().as_ref(), |chosen, row| {
            let key = keys.row(row).data();
            if chosen.is_empty() || self.extreme.prefers(key, chosen.key()) || (later_wins_tie && key == chosen.key()) {
                chosen.set(key, rows.as_ref().map_or(&[][..], |rows| rows.row(row).data()));
            }
        });
        Ok(())
    }

    fn merge(&self, states: &mut States<Chosen>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        self.update(states, groups, partial)
    }

    fn state(&self, states: &States<Chosen>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        unpack(&self.rows, states, groups)
    }

    fn finish(&self, states: &States<Chosen>, groups: &[u32]) -> Result<ArrayRef> {
        Ok(self.state(states, groups)?.swap_remove(0))
    }
}
