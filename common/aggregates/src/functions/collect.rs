//! `collect_list` and `listagg`. The state is the rows so far, in order: an array of each argument.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewBuilder};
use arrow::compute::{SortOptions, cast};
use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_functions::types::{STRING, list_of};

use crate::Resolved;
use crate::arguments::Arguments;
use crate::columns::{Lists, offsets};
use crate::fold::{Fold, State, States};
use crate::packing::Packer;

pub(super) fn list(call: &mut Arguments<'_>) -> Result<Resolved> {
    call.expect(1..=1)?;
    call.ignore_nulls();
    let inputs = call.all();
    Ok((Collect { packer: Packer::of(&inputs)?, join: None }.into_function(), inputs))
}

pub(super) fn listagg(call: &mut Arguments<'_>) -> Result<Resolved> {
    call.expect(1..=2)?;
    let data_type = if call.data_type(0) == &DataType::Binary { DataType::Binary } else { STRING };
    if call.data_type(0).is_nested() {
        return Err(call.wrong_type(0, "a string or binary"));
    }
    let delimiter = match call.constant(1, &data_type)? {
        Some(text) if text.is_valid(0) => cast(&text, &DataType::BinaryView)?.as_binary_view().value(0).to_vec(),
        _ => Vec::new(),
    };
    let order = call.within_group()?;
    if call.is_distinct() && order.iter().any(|level| level.value != call.any(0)) {
        return Err(call.refuse("with DISTINCT can only be ordered by its own argument"));
    }
    let levels = order.iter().map(|level| {
        (level.value.data_type().clone(), SortOptions { descending: level.descending, nulls_first: level.nulls_first })
    });
    let join = Join { delimiter, order: if order.is_empty() { None } else { Some(Packer::ordered(levels)?) } };
    let mut inputs = vec![call.cast(call.any(0), &data_type)?];
    inputs.extend(order.iter().map(|level| level.value.clone()));
    let packer = Packer::of(&inputs)?;
    Ok((Collect { packer, join: Some(join) }.into_function(), inputs))
}

/// Packed rows, one after another.
#[derive(Default)]
struct Collected {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Collected {
    fn rows(&self) -> impl Iterator<Item = &[u8]> {
        self.ends.iter().scan(0, |start, &end| Some(&self.bytes[std::mem::replace(start, end)..end]))
    }
}

impl State for Collected {
    fn heap_bytes(&self) -> usize {
        self.bytes.capacity() + self.ends.capacity() * size_of::<usize>()
    }
}

/// Keeps the rows whose first argument is not null.
#[derive(Debug)]
struct Collect {
    packer: Packer,
    /// How `listagg` makes one value of them.
    join: Option<Join>,
}

#[derive(Debug)]
struct Join {
    delimiter: Vec<u8>,
    /// It orders rows by the arguments after the first.
    order: Option<Packer>,
}

impl Join {
    fn apply(&self, lists: &Lists) -> Result<ArrayRef> {
        let parts = cast(&lists.elements[0], &DataType::BinaryView)?;
        let parts = parts.as_binary_view();
        let keys = self.order.as_ref().map(|order| order.keys(&lists.elements[1..])).transpose()?;
        let mut joined = BinaryViewBuilder::with_capacity(lists.ranges().len());
        let (mut rows, mut text) = (Vec::new(), Vec::new());
        for range in lists.ranges() {
            if range.is_empty() {
                joined.append_null();
                continue;
            }
            rows.clear();
            rows.extend(range);
            if let Some(keys) = &keys {
                rows.sort_by_key(|&row| keys.row(row));
            }
            text.clear();
            for &row in &rows {
                text.extend_from_slice(parts.value(row));
                text.extend_from_slice(&self.delimiter);
            }
            joined.try_append_value(&text[..text.len() - self.delimiter.len()])?;
        }
        Ok(cast(&(Arc::new(joined.finish()) as ArrayRef), lists.elements[0].data_type())?)
    }
}

impl Collect {
    fn lists(&self, states: &States<Collected>, groups: &[u32]) -> Result<Lists> {
        let offsets = offsets(states.of(groups).map(|collected| collected.ends.len()))?;
        Ok(Lists { elements: self.packer.unpack(states.of(groups).flat_map(Collected::rows))?, offsets })
    }
}

impl Fold for Collect {
    type State = Collected;

    fn data_type(&self) -> DataType {
        let value = self.packer.types()[0].clone();
        if self.join.is_some() { value } else { list_of(value) }
    }

    fn state_types(&self) -> Vec<DataType> {
        self.packer.types().iter().cloned().map(list_of).collect()
    }

    fn is_order_sensitive(&self) -> bool {
        true
    }

    fn update(&self, states: &mut States<Collected>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let rows = self.packer.pack(arguments)?;
        states.edit_rows(groups, arguments[0].logical_nulls().as_ref(), |collected, row| {
            collected.bytes.extend_from_slice(rows.row(row).data());
            collected.ends.push(collected.bytes.len());
        });
        Ok(())
    }

    fn merge(&self, states: &mut States<Collected>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        let lists = Lists::from_columns(partial);
        self.update(states, &lists.element_groups(groups.iter().copied()), &lists.elements)
    }

    fn state(&self, states: &States<Collected>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        self.lists(states, groups)?.into_columns()
    }

    fn finish(&self, states: &States<Collected>, groups: &[u32]) -> Result<ArrayRef> {
        match &self.join {
            Some(join) => join.apply(&self.lists(states, groups)?),
            None => Ok(self.state(states, groups)?.swap_remove(0)),
        }
    }
}
