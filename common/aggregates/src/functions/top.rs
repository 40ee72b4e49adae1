//! `min_by(x, y, k)` and `max_by(x, y, k)`. The state is the best rows so far, best first: an array of each argument.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_functions::types::list_of;

use super::choice::Chosen;
use super::extreme::Extreme;
use crate::AggregateFunction;
use crate::columns::{Lists, list, nulls_where_not, offsets};
use crate::fold::{Fold, State, States};
use crate::packing::Packer;

/// The most rows that a call may ask for, as in Spark.
pub(super) const MAX_COUNT: i64 = 100_000;

pub(super) fn function(extreme: Extreme, count: usize, types: &[DataType; 2]) -> Result<Arc<dyn AggregateFunction>> {
    Ok(Top { extreme, count, rows: Packer::new(types)?, keys: Packer::new(&types[1..])? }.into_function())
}

#[derive(Default)]
struct Leaders {
    rows: Vec<Chosen>,
    row_bytes: usize,
}

impl State for Leaders {
    fn heap_bytes(&self) -> usize {
        self.rows.capacity() * size_of::<Chosen>() + self.row_bytes
    }
}

#[derive(Debug)]
struct Top {
    extreme: Extreme,
    count: usize,
    rows: Packer,
    keys: Packer,
}

impl Top {
    fn lists(&self, states: &States<Leaders>, groups: &[u32]) -> Result<Lists> {
        let offsets = offsets(states.of(groups).map(|leaders| leaders.rows.len()))?;
        let elements = self.rows.unpack(states.of(groups).flat_map(|leaders| &leaders.rows).map(Chosen::row))?;
        Ok(Lists { elements, offsets })
    }
}

impl Fold for Top {
    type State = Leaders;

    fn data_type(&self) -> DataType {
        list_of(self.rows.types()[0].clone())
    }

    fn state_types(&self) -> Vec<DataType> {
        self.rows.types().iter().cloned().map(list_of).collect()
    }

    fn is_order_sensitive(&self) -> bool {
        true
    }

    fn update(&self, states: &mut States<Leaders>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let (keys, rows) = (self.keys.keys(&arguments[1..])?, self.rows.pack(arguments)?);
        states.edit_rows(groups, arguments[1].logical_nulls().as_ref(), |leaders, row| {
            let key = keys.row(row).data();
            let place = leaders.rows.partition_point(|leader| !self.extreme.prefers(key, leader.key()));
            if place < self.count {
                let is_full = leaders.rows.len() == self.count;
                let mut chosen = leaders.rows.pop_if(|_| is_full).unwrap_or_default();
                leaders.row_bytes -= chosen.heap_bytes();
                chosen.set(key, rows.row(row).data());
                leaders.row_bytes += chosen.heap_bytes();
                leaders.rows.insert(place, chosen);
            }
        });
        Ok(())
    }

    fn merge(&self, states: &mut States<Leaders>, groups: &[u32], partial: &[ArrayRef]) -> Result<()> {
        let lists = Lists::from_columns(partial);
        self.update(states, &lists.element_groups(groups.iter().copied()), &lists.elements)
    }

    fn state(&self, states: &States<Leaders>, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        self.lists(states, groups)?.into_columns()
    }

    fn finish(&self, states: &States<Leaders>, groups: &[u32]) -> Result<ArrayRef> {
        let lists = self.lists(states, groups)?;
        let nulls = nulls_where_not(groups.len(), |group| !lists.range(group).is_empty());
        list(lists.elements[0].clone(), &lists.offsets, nulls)
    }
}
