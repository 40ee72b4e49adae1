//! Functions that compare the elements of arrays: searching, sorting and set operations.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef};
use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use super::Duplicates;
use crate::compare::{ascending, comparator};
use crate::errors::refusal;
use crate::registry::Table;
use crate::rows::Args;
use crate::types::{self, BIGINT, BOOLEAN};
use crate::{Binding, Expr, lists, literal};

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("array_contains", |b| {
        with_item(b)?.strict(BOOLEAN, |args: &Args<'_>| {
            let items = lists::items(args.inner(0));
            let (compare, is_null) = (ascending(&items, args.inner(1))?, null_test(&items));
            args.each(|row| {
                let found = row.range(0).any(|at| compare(at, row.at(1)).is_eq());
                Ok((found || !row.range(0).any(&is_null)).then_some(found))
            })
        })
    }),
    ("array_position", |b| {
        with_item(b)?.strict(BIGINT, |args: &Args<'_>| {
            let compare = ascending(&lists::items(args.inner(0)), args.inner(1))?;
            args.each(|row| {
                Ok(Some(row.range(0).position(|at| compare(at, row.at(1)).is_eq()).map_or(0, |at| at as i64 + 1)))
            })
        })
    }),
    ("array_remove", |b| {
        let b = with_item(b)?;
        let data_type = b.data_type(0);
        b.strict(data_type, |args: &Args<'_>| {
            let items = lists::items(args.inner(0));
            let compare = ascending(&items, args.inner(1))?;
            args.each_list(&items, |row, picks| {
                picks.extend(row.range(0).filter(|&at| compare(at, row.at(1)).is_ne())).map(|()| true)
            })
        })
    }),
    ("array_min", |b| extreme(b, Ordering::Less)),
    ("array_max", |b| extreme(b, Ordering::Greater)),
    ("sort_array", |b| {
        let mut b = b.defaults(2, &[literal::boolean(true)])?;
        b.coerce(1, &BOOLEAN)?;
        if b.data_type(0) == DataType::Null {
            b.convert(0, &types::list_of(DataType::Null))?;
        }
        sort(b, true)
    }),
    ("array_distinct", |b| set_operation(b, 1, |_, _| true)),
    ("array_union", |b| set_operation(b, 2, |_, _| true)),
    ("array_intersect", |b| set_operation(b, 2, |in_left, in_right| in_left && in_right)),
    ("array_except", |b| set_operation(b, 2, |_, in_right| !in_right)),
    ("arrays_overlap", |b| comparable_arrays(b, 2)?.strict(BOOLEAN, overlap)),
];

fn null_test(items: &ArrayRef) -> impl Fn(usize) -> bool + use<> {
    let nulls = items.logical_nulls();
    move |at| nulls.as_ref().is_some_and(|nulls| nulls.is_null(at))
}

/// Takes an array and a value to look for in it.
fn with_item(mut b: Binding<'_>) -> Result<Binding<'_>> {
    b.arity(2, 2)?;
    if b.name == "array_contains" && b.data_type(1) == DataType::Null {
        return Err(refusal("DATATYPE_MISMATCH.NULL_TYPE", "`array_contains` cannot look for NULL. Use `exists`"));
    }
    let data_type = b.unify_with_item(1)?;
    b.orderable(&data_type).map(|()| b)
}

/// Takes `count` arrays of one type.
fn comparable_arrays(mut b: Binding<'_>, count: usize) -> Result<Binding<'_>> {
    b.arity(count, count)?;
    let common = types::tightest_type(&b.element_type(0)?, &b.element_type(count - 1)?, b.session);
    let common = types::list_of(common.ok_or_else(|| b.differing(&[b.data_type(0), b.data_type(1)]))?);
    (0..count).try_for_each(|position| b.convert(position, &common))?;
    b.orderable(&common).map(|()| b)
}

fn extreme(b: Binding<'_>, wanted: Ordering) -> Result<Expr> {
    let b = comparable_arrays(b, 1)?;
    let data_type = b.element_type(0)?;
    b.strict(data_type, move |args: &Args<'_>| {
        let items = lists::items(args.inner(0));
        let (compare, is_null) = (ascending(&items, &items)?, null_test(&items));
        args.each_pick(&items, |row| {
            Ok(row
                .range(0)
                .filter(|&at| !is_null(at))
                .reduce(|best, at| if compare(at, best) == wanted { at } else { best }))
        })
    })
}

/// Sorts upwards, or downwards if a second argument is false. `nulls_first` is for upwards.
pub(super) fn sort(b: Binding<'_>, nulls_first: bool) -> Result<Expr> {
    let data_type = types::list_of(b.element_type(0)?);
    b.orderable(&data_type)?;
    b.strict(data_type, move |args: &Args<'_>| {
        let items = lists::items(args.inner(0));
        let compare = comparator(&items, &items, SortOptions { descending: false, nulls_first })?;
        let mut order = Vec::new();
        args.each_list(&items, |row, picks| {
            let upwards = row.count() == 1 || row.boolean(1);
            order.extend(row.range(0));
            order.sort_by(|&a, &b| if upwards { compare(a, b) } else { compare(b, a) });
            picks.extend(order.drain(..)).map(|()| true)
        })
    })
}

/// The distinct elements, in the order they come, that `keep` chooses by which arrays have them.
fn set_operation(b: Binding<'_>, count: usize, keep: fn(bool, bool) -> bool) -> Result<Expr> {
    let b = comparable_arrays(b, count)?;
    let data_type = b.data_type(0);
    b.strict(data_type, move |args: &Args<'_>| {
        let (items, starts) = args.pooled_items()?;
        let compare = ascending(&items, &items)?;
        let (mut duplicates, mut in_right) = (Duplicates::default(), Vec::new());
        args.each_list(&items, |row, picks| {
            let (starts, left) = (&starts, row.range(0).len());
            duplicates.find((0..count).flat_map(|side| row.range(side).map(move |at| starts[side] + at)), &compare);
            in_right.clear();
            in_right.resize(duplicates.firsts.len(), false);
            duplicates.firsts[left..].iter().for_each(|&first| in_right[first] = true);
            let kept = duplicates.distinct().filter(|&slot| keep(slot < left, in_right[slot]));
            picks.extend(kept.map(|slot| duplicates.positions[slot])).map(|()| true)
        })
    })
}

/// Null if nothing is shared but a null element might be.
fn overlap(args: &Args<'_>) -> Result<ArrayRef> {
    let (items, starts) = args.pooled_items()?;
    let (compare, is_null) = (ascending(&items, &items)?, null_test(&items));
    let mut duplicates = Duplicates::default();
    args.each(|row| {
        let (left, right) = (row.range(0).len(), row.range(1).len());
        duplicates.find(row.range(0).chain(row.range(1).map(|at| starts[1] + at)), &compare);
        let shared =
            duplicates.firsts[left..].iter().any(|&first| first < left && !is_null(duplicates.positions[first]));
        let unknown = left > 0 && right > 0 && duplicates.positions.iter().any(|&at| is_null(at));
        Ok((shared || !unknown).then_some(shared))
    })
}
