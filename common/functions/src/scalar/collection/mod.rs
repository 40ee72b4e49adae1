//! Functions of arrays, maps and structs.

pub(super) mod array;
pub(super) mod construct;
mod higher_order;
pub(super) mod lambda;
pub(super) mod map;
pub(super) mod search;
pub(super) mod sequence;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use crate::compare::Comparator;
use crate::rows::Args;
use crate::{Binding, lists, types};

impl Binding<'_> {
    /// Requires an array, and gives its elements' type.
    pub(crate) fn element_type(&self, position: usize) -> Result<DataType> {
        types::element_type(&self.data_type(position)).cloned().ok_or_else(|| self.mismatch(position, "an array"))
    }

    /// Requires a map, and gives the types of its keys and values.
    fn map_types(&self, position: usize) -> Result<(DataType, DataType)> {
        let types = types::map_types(&self.data_type(position)).map(|(key, value)| (key.clone(), value.clone()));
        types.ok_or_else(|| self.mismatch(position, "a map"))
    }

    /// Brings the first argument's elements and the argument at `item` to one type, and gives the array's type.
    fn unify_with_item(&mut self, item: usize) -> Result<DataType> {
        let widen = if matches!(self.name, "array_contains" | "array_insert" | "array_prepend") {
            types::wider_without_strings
        } else {
            types::tightest_type
        };
        let common = widen(&self.element_type(0)?, &self.data_type(item), self.session);
        let common = common.ok_or_else(|| self.differing(&[self.data_type(0), self.data_type(item)]))?;
        self.convert(item, &common)?;
        self.convert(0, &types::list_of(common))?;
        Ok(self.data_type(0))
    }
}

impl Args<'_> {
    /// The items of every argument end to end, and where each one's start.
    fn pooled_items(&self) -> Result<(ArrayRef, Vec<usize>)> {
        lists::pool(&self.values.iter().map(|value| lists::items(value.inner())).collect::<Vec<_>>())
    }
}

/// Finds which of a row's items are equal, by sorting them, so that long arrays do not take quadratic time.
#[derive(Default)]
struct Duplicates {
    /// The items' positions, by slot.
    positions: Vec<usize>,
    /// For each slot, the first slot with an equal item.
    firsts: Vec<usize>,
    order: Vec<usize>,
}

impl Duplicates {
    fn find(&mut self, positions: impl Iterator<Item = usize>, compare: &Comparator) {
        self.positions.clear();
        self.positions.extend(positions);
        self.order.clear();
        self.order.extend(0..self.positions.len());
        self.firsts.clone_from(&self.order);
        let by_item = |a: &usize, b: &usize| compare(self.positions[*a], self.positions[*b]);
        self.order.sort_by(by_item);
        for equal in self.order.chunk_by(|a, b| by_item(a, b).is_eq()) {
            equal.iter().for_each(|&slot| self.firsts[slot] = equal[0]);
        }
    }

    /// The slots whose item has not come before.
    fn distinct(&self) -> impl Iterator<Item = usize> {
        (0..self.firsts.len()).filter(|&slot| self.firsts[slot] == slot)
    }
}
