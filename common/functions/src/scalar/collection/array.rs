//! Functions that rearrange arrays without comparing their elements.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use crate::errors::failure;
use crate::limits::{check_elements, check_value_bytes};
use crate::lists::{self, Picks};
use crate::registry::Table;
use crate::rows::{Args, Row};
use crate::types::{self, INT, STRING};
use crate::{Binding, Expr, literal};

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("size cardinality", |b| {
        b.arity(1, 1)?;
        if !matches!(b.data_type(0), DataType::List(_) | DataType::Map(..) | DataType::Null) {
            return Err(b.mismatch(0, "an array or a map"));
        }
        let of_null = (!b.session.ansi).then_some(-1);
        b.eager(INT, move |args: &Args<'_>| {
            args.each(|row| Ok(if row.is_null(0) { of_null } else { Some(row.range(0).len() as i64) }))
        })
    }),
    ("array_size", |b| {
        b.arity(1, 1)?;
        if b.data_type(0) != DataType::Null {
            b.element_type(0)?;
        }
        b.map(INT, |row| row.range(0).len() as i64)
    }),
    ("slice", |b| rearrange(b, &[INT, INT], slice)),
    ("array_compact", |b| {
        let data_type = types::list_of(b.element_type(0)?);
        b.takes(std::slice::from_ref(&data_type))?.strict(data_type, |args: &Args<'_>| {
            let items = lists::items(args.inner(0));
            let nulls = items.logical_nulls();
            let is_valid = |at: &usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*at));
            args.each_list(&items, |row, picks| picks.extend(row.range(0).filter(is_valid)).map(|()| true))
        })
    }),
    ("flatten", |b| {
        b.arity(1, 1)?;
        let data_type = Some(b.element_type(0)?).filter(|inner| matches!(inner, DataType::List(_)));
        let data_type = data_type.ok_or_else(|| b.mismatch(0, "an array of arrays"))?;
        b.strict(data_type, |args: &Args<'_>| {
            let arrays = lists::items(args.inner(0));
            let offsets = lists::offsets(&arrays);
            args.each_list(&lists::items(&arrays), |row, picks| {
                let complete = row.range(0).all(|at| arrays.is_valid(at));
                picks
                    .extend(row.range(0).filter(|_| complete).flat_map(|at| lists::range(offsets, at)))
                    .map(|()| complete)
            })
        })
    }),
    ("array_insert", insert),
    ("array_append", |b| insert_at_end(b, -1)),
    ("array_prepend", |b| insert_at_end(b, 1)),
    ("array_join", |b| b.takes_some(2, &[types::list_of(STRING), STRING, STRING])?.strict(STRING, join)),
];

/// Binds a function that picks among the elements of its first argument.
fn rearrange(b: Binding<'_>, others: &[DataType], pick: fn(Row<'_>, &mut Picks) -> Result<()>) -> Result<Expr> {
    let data_type = types::list_of(b.element_type(0)?);
    b.takes(&[std::slice::from_ref(&data_type), others].concat())?.strict(data_type, move |args: &Args<'_>| {
        args.each_list(&lists::items(args.inner(0)), |row, picks| pick(row, picks).map(|()| true))
    })
}

pub(in crate::scalar) fn reverse(b: Binding<'_>) -> Result<Expr> {
    rearrange(b, &[], |row, picks| picks.extend(row.range(0).rev()))
}

fn slice(row: Row<'_>, picks: &mut Picks) -> Result<()> {
    let (range, start, length) = (row.range(0), row.long(1), row.long(2));
    if start == 0 {
        return Err(failure("INVALID_PARAMETER_VALUE.START", "`slice` cannot start at 0. The first element is 1"));
    } else if length < 0 {
        return Err(failure("INVALID_PARAMETER_VALUE.LENGTH", format_args!("`slice` cannot take {length} elements")));
    }
    let skipped = usize::try_from(if start > 0 { start - 1 } else { range.len() as i64 + start });
    picks.extend(range.skip(skipped.unwrap_or(usize::MAX)).take(length as usize))
}

pub(in crate::scalar) fn concat(mut b: Binding<'_>) -> Result<Expr> {
    (0..b.count()).try_for_each(|position| b.element_type(position).map(drop))?;
    let data_type = b.unify(0..b.count())?;
    b.strict(data_type, |args: &Args<'_>| {
        let (items, starts) = args.pooled_items()?;
        args.each_list(&items, |row, picks| {
            (0..row.count())
                .try_for_each(|argument| picks.extend(row.range(argument).map(|at| starts[argument] + at)))?;
            Ok(true)
        })
    })
}

fn insert_at_end(mut b: Binding<'_>, position: i32) -> Result<Expr> {
    b.arity(2, 2)?;
    b.arguments.insert(1, literal::int(position));
    insert(b)
}

/// The new element ends up at the position, counted from either end. A gap is filled with nulls.
fn insert(mut b: Binding<'_>) -> Result<Expr> {
    b.arity(3, 3)?;
    let data_type = b.unify_with_item(2)?;
    b.coerce(1, &INT)?;
    b.eager(data_type, |args: &Args<'_>| {
        let (items, starts) = lists::pool(&[lists::items(args.inner(0)), args.inner(2).clone()])?;
        args.requiring(&[0, 1]).each_list(&items, |row, picks| {
            let (mut old, position) = (row.range(0), row.long(1));
            if position == 0 {
                return Err(failure("INVALID_INDEX_OF_ZERO", "nothing can be inserted at 0. The first position is 1"));
            }
            let distance = position.unsigned_abs() as usize;
            let length = distance.max(old.len() + 1);
            check_elements(picks.len() + length)?;
            let (new_at, first_old) =
                if position > 0 { (distance - 1, 0) } else { (length - distance, length - old.len() - 1) };
            for at in 0..length {
                picks.push_option(match at {
                    _ if at == new_at => Some(starts[1] + row.at(2)),
                    _ if first_old > 0 && at <= first_old => None,
                    _ => old.next(),
                });
            }
            Ok(true)
        })
    })
}

fn join(args: &Args<'_>) -> Result<ArrayRef> {
    let items = args.inner(0).as_list::<i32>().values().as_string_view();
    args.each_text(|row, out| {
        let for_null = (row.count() == 3).then(|| row.text(2));
        let texts = row.range(0).filter_map(|at| if items.is_valid(at) { Some(items.value(at)) } else { for_null });
        for (count, text) in texts.enumerate() {
            out.extend([if count > 0 { row.text(1) } else { "" }, text]);
            check_value_bytes(out.len())?;
        }
        Ok(true)
    })
}
