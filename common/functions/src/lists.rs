//! Arrays and maps as ranges of one flat array of items.
//!
//! Functions over them never look at a value's type: they choose positions, and one `take` makes the result.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, ListArray, MapArray, NullBufferBuilder, StructArray, UInt32Array,
    new_null_array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{concat, nullif, take};
use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};

use crate::limits::{check_batch_bytes, check_elements};
use crate::rows::{Args, Row};

/// Where each row of a list or a map array starts.
pub(crate) fn offsets(array: &ArrayRef) -> &OffsetBuffer<i32> {
    array.as_list_opt::<i32>().map_or_else(|| array.as_map().offsets(), ListArray::offsets)
}

#[inline]
pub(crate) fn range(offsets: &OffsetBuffer<i32>, row: usize) -> Range<usize> {
    offsets[row] as usize..offsets[row + 1] as usize
}

/// The elements of a list array, or the entries of a map array.
pub(crate) fn items(array: &ArrayRef) -> ArrayRef {
    match array.as_list_opt::<i32>() {
        Some(list) => list.values().clone(),
        None => Arc::new(array.as_map().entries().clone()),
    }
}

/// A list or a map array.
pub(crate) fn assemble(
    data_type: &DataType,
    offsets: OffsetBuffer<i32>,
    items: ArrayRef,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    Ok(match data_type {
        DataType::List(field) => Arc::new(ListArray::try_new(field.clone(), offsets, items, nulls)?),
        DataType::Map(field, _) => {
            let entries = structure(field.data_type(), items.as_struct().columns().to_vec(), None, items.len())?;
            Arc::new(MapArray::try_new(field.clone(), offsets, entries.as_struct().clone(), nulls, false)?)
        }
        other => return Err(Error::internal(format_args!("{other} has no items"))),
    })
}

/// A struct array.
pub(crate) fn structure(
    data_type: &DataType,
    columns: Vec<ArrayRef>,
    nulls: Option<NullBuffer>,
    rows: usize,
) -> Result<ArrayRef> {
    let DataType::Struct(fields) = data_type else {
        return Err(Error::internal(format_args!("{data_type} has no fields")));
    };
    Ok(Arc::new(StructArray::try_new_with_length(fields.clone(), columns, nulls, rows)?))
}

/// A field of a struct array, null wherever the struct is.
pub(crate) fn field(array: &ArrayRef, position: usize) -> Result<ArrayRef> {
    masked(array.as_struct().column(position), array.nulls())
}

/// `array`, null also where `nulls` says.
pub(crate) fn masked(array: &ArrayRef, nulls: Option<&NullBuffer>) -> Result<ArrayRef> {
    match nulls.filter(|nulls| nulls.null_count() > 0) {
        Some(nulls) => Ok(nullif(array, &BooleanArray::new(!nulls.inner(), None))?),
        None => Ok(array.clone()),
    }
}

/// The same values. If they are arrays or maps, every item belongs to a row that is not null, so that whatever is
/// computed over all the items is computed only over real data.
pub(crate) fn compact(array: &ArrayRef) -> Result<ArrayRef> {
    if !matches!(array.data_type(), DataType::List(_) | DataType::Map(..)) {
        return Ok(array.clone());
    }
    let (offsets, items) = (offsets(array), items(array));
    let hidden = |row| array.is_null(row) && !range(offsets, row).is_empty();
    if array.null_count() > 0 && (0..array.len()).any(hidden) {
        return Args::with(array, array.data_type(), |args| {
            args.each_list(&items, |row, picks| picks.extend(row.range(0)).map(|()| true))
        });
    }
    let (first, last) = (offsets[0], offsets[array.len()]);
    if first == 0 && last as usize == items.len() {
        return Ok(array.clone());
    }
    let rebased = OffsetBuffer::new(offsets.iter().map(|offset| offset - first).collect());
    assemble(array.data_type(), rebased, items.slice(first as usize, (last - first) as usize), array.nulls().cloned())
}

/// The values at `positions`, which may repeat or be null.
pub(crate) fn gather(array: &ArrayRef, positions: &UInt32Array) -> Result<ArrayRef> {
    if array.is_empty() {
        return Ok(new_null_array(array.data_type(), positions.len()));
    }
    if positions.len() > array.len() {
        check_copies(array, &mut positions.iter().flatten().map(|position| position as usize))?;
    }
    Ok(take(array, positions, None)?)
}

/// Refuses to repeat large values until they no longer fit in memory. Strings are not copied, so they do not count.
fn check_copies(array: &ArrayRef, positions: &mut dyn Iterator<Item = usize>) -> Result<()> {
    match array.data_type() {
        DataType::Binary => check_batch_bytes(positions.map(|row| array.as_binary::<i32>().value(row).len()).sum()),
        DataType::List(_) | DataType::Map(..) => {
            let offsets = offsets(array);
            let ranges: Vec<_> = positions.map(|row| range(offsets, row)).collect();
            check_elements(ranges.iter().map(Range::len).sum())?;
            check_copies(&items(array), &mut ranges.into_iter().flatten())
        }
        DataType::Struct(_) => {
            let positions: Vec<_> = positions.collect();
            array.as_struct().columns().iter().try_for_each(|field| check_copies(field, &mut positions.iter().copied()))
        }
        _ => Ok(()),
    }
}

/// Arrays of one type end to end, and where each starts.
pub(crate) fn pool(arrays: &[ArrayRef]) -> Result<(ArrayRef, Vec<usize>)> {
    let starts = arrays.iter().scan(0, |next, array| Some(std::mem::replace(next, *next + array.len()))).collect();
    Ok((concat(&arrays.iter().map(AsRef::as_ref).collect::<Vec<_>>())?, starts))
}

/// The positions that have been chosen for a result.
pub(crate) struct Picks {
    positions: Vec<u32>,
    nulls: NullBufferBuilder,
}

impl Picks {
    pub fn new() -> Self {
        Self { positions: Vec::new(), nulls: NullBufferBuilder::new(0) }
    }

    pub fn len(&self) -> usize {
        self.positions.len()
    }

    #[inline]
    pub fn push(&mut self, position: usize) {
        self.push_option(Some(position));
    }

    #[inline]
    pub fn push_option(&mut self, position: Option<usize>) {
        self.positions.push(position.unwrap_or(0) as u32);
        self.nulls.append(position.is_some());
    }

    /// Adds positions, if the result stays within its limit.
    pub fn extend(&mut self, positions: impl Iterator<Item = usize>) -> Result<()> {
        check_elements(self.len().saturating_add(positions.size_hint().0))?;
        positions.for_each(|position| self.push(position));
        Ok(())
    }

    pub fn finish(mut self) -> UInt32Array {
        UInt32Array::new(self.positions.into(), self.nulls.finish())
    }

    pub fn take_from(self, values: &ArrayRef) -> Result<ArrayRef> {
        gather(values, &self.finish())
    }
}

/// Where the rows of a list or a map array end, and which are null.
pub(crate) struct Bounds {
    offsets: Vec<i32>,
    nulls: NullBufferBuilder,
}

impl Bounds {
    pub fn new(rows: usize) -> Self {
        let mut offsets = Vec::with_capacity(rows + 1);
        offsets.push(0);
        Self { offsets, nulls: NullBufferBuilder::new(rows) }
    }

    /// Ends a row, when the rows so far have `items` in all.
    #[inline]
    pub fn close(&mut self, items: usize, valid: bool) -> Result<()> {
        check_elements(items)?;
        self.offsets.push(items as i32);
        self.nulls.append(valid);
        Ok(())
    }

    pub fn finish(mut self) -> (OffsetBuffer<i32>, Option<NullBuffer>) {
        (OffsetBuffer::new(self.offsets.into()), self.nulls.finish())
    }

    pub fn assemble(self, data_type: &DataType, items: ArrayRef) -> Result<ArrayRef> {
        let (offsets, nulls) = self.finish();
        assemble(data_type, offsets, items, nulls)
    }
}

impl Args<'_> {
    /// For each row, the one of `values` that `choose` names.
    pub fn each_pick(
        &self,
        values: &ArrayRef,
        mut choose: impl FnMut(Row<'_>) -> Result<Option<usize>>,
    ) -> Result<ArrayRef> {
        let mut picks = Picks::new();
        self.visit(|row| row.map_or(Ok(None), &mut choose).map(|position| picks.push_option(position)))?;
        picks.take_from(values)
    }

    /// For each row, an array or a map of the `items` that `choose` picks. It returns false for null.
    pub fn each_list(
        &self,
        items: &ArrayRef,
        mut choose: impl FnMut(Row<'_>, &mut Picks) -> Result<bool>,
    ) -> Result<ArrayRef> {
        let (bounds, picks) = self.pick_lists(&mut choose)?;
        bounds.assemble(self.data_type, picks.take_from(items)?)
    }

    /// The positions for [`Self::each_list`]. The call for each row is dynamic, as it loops over the row's items.
    pub fn pick_lists(&self, choose: &mut dyn FnMut(Row<'_>, &mut Picks) -> Result<bool>) -> Result<(Bounds, Picks)> {
        let (mut bounds, mut picks) = (Bounds::new(self.rows), Picks::new());
        self.visit(|row| {
            let valid = row.map_or(Ok(false), |row| choose(row, &mut picks))?;
            bounds.close(picks.len(), valid)
        })?;
        Ok((bounds, picks))
    }
}
