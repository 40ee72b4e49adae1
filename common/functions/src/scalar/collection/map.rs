//! Making maps and taking them apart.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use super::Duplicates;
use super::construct::side_by_side;
use crate::compare::{ascending, normalize};
use crate::errors::{failure, refusal, shortened};
use crate::expr::sql_text;
use crate::registry::Table;
use crate::rows::Args;
use crate::types::{self, STRING};
use crate::{Binding, Expr, lists};

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("map", |b| {
        if !b.count().is_multiple_of(2) {
            return Err(b.wrong_count("an even number of"));
        }
        let array =
            |first: usize| b.call("array", b.arguments.iter().skip(first).step_by(2).cloned().collect::<Vec<_>>());
        b.call("map_from_arrays", [array(0)?, array(1)?])
    }),
    ("map_from_arrays", |b| {
        b.arity(2, 2)?;
        let data_type = map_type(b.element_type(0)?, b.element_type(1)?)?;
        b.strict(data_type, from_arrays)
    }),
    ("map_from_entries", |b| {
        b.arity(1, 1)?;
        let data_type = match b.element_type(0)? {
            DataType::Struct(pair) if pair.len() == 2 => {
                map_type(pair[0].data_type().clone(), pair[1].data_type().clone())?
            }
            _ => return Err(b.mismatch(0, "an array of structs with two fields")),
        };
        b.strict(data_type, |args: &Args<'_>| {
            let entries = lists::items(args.inner(0));
            from_entries(
                &entries,
                args.pick_lists(&mut |row, picks| {
                    let complete = row.range(0).all(|at| entries.is_valid(at));
                    picks.extend(row.range(0).filter(|_| complete)).map(|()| complete)
                })?,
            )
        })
    }),
    ("map_concat", |mut b| {
        if b.count() == 0 {
            return crate::cast(b.call("map", [])?, &types::map_of(STRING, STRING), b.session.cast_mode(), b.session);
        }
        (0..b.count()).try_for_each(|position| b.map_types(position).map(drop))?;
        let data_type = b.unify(0..b.count())?;
        b.strict(data_type, |args: &Args<'_>| {
            let (entries, starts) = args.pooled_items()?;
            from_entries(
                &entries,
                args.pick_lists(&mut |row, picks| {
                    (0..row.count())
                        .try_for_each(|side| picks.extend(row.range(side).map(|at| starts[side] + at)))
                        .map(|()| true)
                })?,
            )
        })
    }),
    ("map_keys", |b| project(b, |map| map.as_map().keys().clone())),
    ("map_values", |b| project(b, |map| map.as_map().values().clone())),
    ("map_entries", |b| {
        project(b, |map| {
            let (keys, values) = (map.as_map().keys().clone(), map.as_map().values().clone());
            let field = |name, array: ArrayRef| {
                (arrow::datatypes::Field::new(name, array.data_type().clone(), true).into(), array)
            };
            std::sync::Arc::new(arrow::array::StructArray::from(vec![field("key", keys), field("value", values)]))
        })
    }),
    ("map_contains_key", |b| {
        b.arity(2, 2)?;
        b.call("array_contains", [b.call("map_keys", [b.argument(0)])?, b.argument(1)])
    }),
];

pub(super) fn map_type(key: DataType, value: DataType) -> Result<DataType> {
    if types::contains(&key, &|part| matches!(part, DataType::Map(..))) {
        return Err(refusal("DATATYPE_MISMATCH.INVALID_MAP_KEY_TYPE", "a map's key cannot hold a map"));
    }
    Ok(types::map_of(key, value))
}

/// A map array. As in Spark, a null or a repeated key fails the query.
pub(in crate::scalar) fn make_map(
    offsets: OffsetBuffer<i32>,
    keys: ArrayRef,
    values: ArrayRef,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    if keys.logical_null_count() > 0 {
        return Err(failure("NULL_MAP_KEY", "a map's key is NULL. Filter it out, or replace it with `coalesce`"));
    }
    let (compare, mut duplicates) = (ascending(&keys, &keys)?, Duplicates::default());
    for row in 0..offsets.len() - 1 {
        duplicates.find(lists::range(&offsets, row), &compare);
        if let Some(slot) = (0..duplicates.firsts.len()).find(|&slot| duplicates.firsts[slot] != slot) {
            let key = shortened(&sql_text(&keys.slice(duplicates.positions[slot], 1)));
            return Err(failure(
                "DUPLICATED_MAP_KEY",
                format_args!("a map has the key {key} twice. Remove the duplicates first"),
            ));
        }
    }
    let field = types::entries_field(keys.data_type().clone(), values.data_type().clone());
    let entries = lists::structure(field.data_type(), vec![normalize(&keys), values], None, keys.len())?;
    lists::assemble(&DataType::Map(field, false), offsets, entries, nulls)
}

fn from_arrays(args: &Args<'_>) -> Result<ArrayRef> {
    args.visit(|row| match row.map(|row| (row.range(0).len(), row.range(1).len())) {
        Some((keys, values)) if keys != values => Err(failure(
            "MAP_KEY_VALUE_DIFF_SIZES",
            format_args!("a map cannot be made of {keys} keys and {values} values"),
        )),
        _ => Ok(()),
    })?;
    let (bounds, columns, _) = side_by_side(args)?;
    let (offsets, nulls) = bounds.finish();
    make_map(offsets, columns[0].clone(), columns[1].clone(), nulls)
}

fn from_entries(entries: &ArrayRef, (bounds, picks): (lists::Bounds, lists::Picks)) -> Result<ArrayRef> {
    let (positions, (offsets, nulls)) = (picks.finish(), bounds.finish());
    let column = |field: usize| lists::gather(entries.as_struct().column(field), &positions);
    make_map(offsets, column(0)?, column(1)?, nulls)
}

/// An array with an element for each of a map's entries.
fn project(b: Binding<'_>, elements: fn(&ArrayRef) -> ArrayRef) -> Result<Expr> {
    b.arity(1, 1)?;
    b.map_types(0)?;
    let element = elements(&arrow::array::new_empty_array(&b.data_type(0))).data_type().clone();
    b.strict(types::list_of(element), move |args: &Args<'_>| {
        let map = args.inner(0);
        lists::assemble(args.data_type, lists::offsets(map).clone(), elements(map), map.nulls().cloned())
    })
}
