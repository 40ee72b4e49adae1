//! Making arrays and structs.

use arrow::datatypes::DataType;
use tidewheel_error::Result;

use crate::lists::{self, Bounds, Picks};
use crate::registry::Table;
use crate::rows::Args;
use crate::types::{self, INT};
use crate::{Binding, Expr, literal};

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("array", |mut b| {
        let element = b.unify(0..b.count())?;
        b.eager(types::list_of(element.clone()), move |args: &Args<'_>| {
            let mut values: Vec<_> = args.values.iter().map(|value| value.inner().clone()).collect();
            values.push(arrow::array::new_empty_array(&element));
            let (values, starts) = lists::pool(&values)?;
            args.each_list(&values, |row, picks| {
                picks.extend((0..row.count()).map(|at| starts[at] + row.at(at))).map(|()| true)
            })
        })
    }),
    ("array_repeat", |mut b| {
        b.arity(2, 2)?;
        b.coerce(1, &INT)?;
        let data_type = types::list_of(b.data_type(0));
        b.eager(data_type, |args: &Args<'_>| {
            args.requiring(&[1]).each_list(args.inner(0), |row, picks| {
                picks.extend(std::iter::repeat_n(row.at(0), row.long(1).max(0) as usize)).map(|()| true)
            })
        })
    }),
    ("named_struct", named_struct),
    ("struct", |b| named_struct(with_names(b.named("named_struct"), |position| format!("col{}", position + 1)))),
    ("arrays_zip_named", zip),
    ("arrays_zip", |b| zip(with_names(b, |position| position.to_string()))),
];

/// Puts a name before each argument.
fn with_names(b: Binding<'_>, name: fn(usize) -> String) -> Binding<'_> {
    let named =
        b.arguments.into_iter().enumerate().flat_map(|(position, value)| [literal::string(&name(position)), value]);
    Binding { arguments: named.collect(), ..b }
}

/// Takes out every other argument, which are the fields' names. They stay in the result's type.
fn take_names(b: &mut Binding<'_>) -> Result<Vec<String>> {
    if !b.count().is_multiple_of(2) {
        return Err(b.wrong_count("an even number of"));
    }
    let name = |position| b.constant_string(position)?.ok_or_else(|| b.mismatch(position, "a field's name"));
    let names = (0..b.count()).step_by(2).map(name).collect::<Result<_>>()?;
    b.arguments = b.arguments.drain(..).skip(1).step_by(2).collect();
    Ok(names)
}

fn named_struct(mut b: Binding<'_>) -> Result<Expr> {
    let names = take_names(&mut b)?;
    let data_type = types::struct_of(names.into_iter().zip(b.arguments.iter().map(|value| value.data_type().clone())));
    b.eager(data_type, |args: &Args<'_>| lists::structure(args.data_type, args.arrays()?, None, args.rows))
}

fn zip(mut b: Binding<'_>) -> Result<Expr> {
    let names = take_names(&mut b)?;
    let elements: Vec<DataType> = (0..b.count()).map(|position| b.element_type(position)).collect::<Result<_>>()?;
    let entry = types::struct_of(names.into_iter().zip(elements));
    b.strict(types::list_of(entry.clone()), move |args: &Args<'_>| {
        let (bounds, columns, count) = side_by_side(args)?;
        bounds.assemble(args.data_type, lists::structure(&entry, columns, None, count)?)
    })
}

/// The elements of arrays, with the shorter ones of each row filled up with nulls; and how many there then are.
pub(super) fn side_by_side(args: &Args<'_>) -> Result<(Bounds, Vec<arrow::array::ArrayRef>, usize)> {
    let mut picks: Vec<_> = args.values.iter().map(|_| Picks::new()).collect();
    let (mut bounds, mut count) = (Bounds::new(args.rows), 0);
    args.visit(|row| {
        let Some(row) = row else { return bounds.close(count, false) };
        let longest = (0..row.count()).map(|argument| row.range(argument).len()).max().unwrap_or(0);
        for (argument, picks) in picks.iter_mut().enumerate() {
            let mut range = row.range(argument);
            (0..longest).for_each(|_| picks.push_option(range.next()));
        }
        count += longest;
        bounds.close(count, true)
    })?;
    let columns =
        picks.into_iter().zip(args.values).map(|(picks, value)| picks.take_from(&lists::items(value.inner())));
    Ok((bounds, columns.collect::<Result<_>>()?, count))
}
