//! Comparisons, `IN`, `BETWEEN`, `greatest` and `least`.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Datum, UInt32Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::kernels::cmp;
use arrow::compute::or_kleene;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use tidewheel_error::{Error, Result};

use crate::binding::MANY;
use crate::compare::{ascending, normalize};
use crate::interval_fields::Fields;
use crate::registry::Table;
use crate::rows::Args;
use crate::types::{self, BOOLEAN};
use crate::{Binding, Expr, Value, lists};

/// From this many constants, `IN` searches them instead of comparing with each.
const MIN_SEARCHED_CONSTANTS: usize = 16;
/// The most nodes in an operand that is used twice. Nesting would otherwise double an expression at each level.
const MAX_REPEATED_NODES: usize = 10_000;

pub(super) const FUNCTIONS: Table = &[
    ("= ==", |b| bind(b.named("="), EQUAL)),
    ("!= <>", |b| b.call("not", [b.call("=", b.arguments.clone())?])),
    ("<", |b| bind(b, Test { flat: cmp::lt, holds: Ordering::is_lt })),
    ("<=", |b| bind(b, Test { flat: cmp::lt_eq, holds: Ordering::is_le })),
    (">", |b| bind(b, Test { flat: cmp::gt, holds: Ordering::is_gt })),
    (">=", |b| bind(b, Test { flat: cmp::gt_eq, holds: Ordering::is_ge })),
    ("<=> equal_null", |b| comparable(b.named("<=>"))?.eager(BOOLEAN, null_safe_equal)),
    ("between", |b| {
        b.arity(3, 3)?;
        let value = repeated(&b, 0, 2)?;
        b.call("and", [b.call(">=", [value.clone(), b.argument(1)])?, b.call("<=", [value, b.argument(2)])?])
    }),
    ("in", bind_in),
    ("greatest", |b| extreme(b, Ordering::Greater)),
    ("least", |b| extreme(b, Ordering::Less)),
];

/// A comparison: as Arrow's kernel for flat types, and as a test of the order for nested ones.
#[derive(Clone, Copy)]
struct Test {
    flat: fn(&dyn Datum, &dyn Datum) -> Result<BooleanArray, ArrowError>,
    holds: fn(Ordering) -> bool,
}

const EQUAL: Test = Test { flat: cmp::eq, holds: Ordering::is_eq };

/// An operand for Arrow's kernels, which order floats by their bits.
struct Operand(ArrayRef, bool);

impl Datum for Operand {
    fn get(&self) -> (&dyn Array, bool) {
        (&self.0, self.1)
    }
}

impl Test {
    fn apply(self, left: &Value, right: &Value, rows: usize) -> Result<BooleanArray> {
        let data_type = left.inner().data_type();
        if !data_type.is_nested() && *data_type != DataType::Null {
            let operand = |value: &Value| Operand(normalize(value.inner()), value.inner().len() != rows);
            return match (operand(left), operand(right)) {
                (left, right) if left.1 && right.1 => {
                    let one = Value::Scalar(Arc::new((self.flat)(&left, &right)?));
                    Ok(one.into_array(rows)?.as_boolean().clone())
                }
                (left, right) => Ok((self.flat)(&left, &right)?),
            };
        }
        let compare = ascending(left.inner(), right.inner())?;
        let holds = |row| (self.holds)(compare(row & left.row_mask(), row & right.row_mask()));
        let valid = &left.validity(rows) & &right.validity(rows);
        Ok(BooleanArray::new(BooleanBuffer::collect_bool(rows, holds), Some(NullBuffer::new(valid))))
    }
}

fn bind(b: Binding<'_>, test: Test) -> Result<Expr> {
    let compare =
        move |args: &Args<'_>| Ok(Arc::new(test.apply(&args.values[0], &args.values[1], args.rows)?) as ArrayRef);
    comparable(b)?.strict(BOOLEAN, compare)
}

/// Casts two operands to the type that they are compared in.
fn comparable(mut b: Binding<'_>) -> Result<Binding<'_>> {
    b.arity(2, 2)?;
    match_field_names(&mut b)?;
    let sides = [b.data_type(0), b.data_type(1)];
    let common = match &sides {
        // Without ANSI, true equals 1.
        [BOOLEAN, number] | [number, BOOLEAN]
            if number.is_numeric() && !b.session.ansi && matches!(b.name, "=" | "<=>") =>
        {
            Some(number.clone())
        }
        [left, right] => types::comparison_type(left, right, b.session),
    };
    let common = common.ok_or_else(|| b.differing(&sides))?;
    b.orderable(&common)?;
    b.convert(0, &common)?;
    b.convert(1, &common)?;
    Ok(b)
}

/// Structs are compared by position, so the others take the first one's field names.
fn match_field_names(b: &mut Binding<'_>) -> Result<()> {
    fn renamed(data_type: &DataType, like: &DataType) -> DataType {
        match (data_type, like) {
            (DataType::Struct(fields), DataType::Struct(names)) if fields.len() == names.len() => types::struct_of(
                fields
                    .iter()
                    .zip(names)
                    .map(|(field, like)| (like.name(), renamed(field.data_type(), like.data_type()))),
            ),
            (DataType::List(item), DataType::List(like)) => types::list_of(renamed(item.data_type(), like.data_type())),
            _ => data_type.clone(),
        }
    }
    (1..b.count()).try_for_each(|position| b.convert(position, &renamed(&b.data_type(position), &b.data_type(0))))
}

fn null_safe_equal(args: &Args<'_>) -> Result<ArrayRef> {
    let equal = EQUAL.apply(&args.values[0], &args.values[1], args.rows)?;
    let (left, right) = (args.values[0].validity(args.rows), args.values[1].validity(args.rows));
    let both_null = !&(&left | &right);
    Ok(Arc::new(BooleanArray::new(&(equal.values() & &(&left & &right)) | &both_null, None)))
}

/// An argument that is about to be used `times` over.
pub(super) fn repeated(b: &Binding<'_>, position: usize, times: usize) -> Result<Expr> {
    let mut nodes = 0;
    let too_large = b.arguments[position].any(&mut |node| {
        nodes += if node.as_call().is_some() { times } else { 0 };
        nodes > MAX_REPEATED_NODES
    });
    if too_large {
        return Err(Error::refused(format_args!("the operand of `{}` is too large. Compute it in a view", b.name)));
    }
    Ok(b.argument(position))
}

fn bind_in(mut b: Binding<'_>) -> Result<Expr> {
    b.arity(2, MANY)?;
    match_field_names(&mut b)?;
    let common = b.unify(0..b.count())?;
    b.orderable(&common)?;
    let constants: Option<Vec<_>> = b.arguments[1..].iter().map(|item| item.as_literal().cloned()).collect();
    if let Some(constants) = constants.filter(|constants| constants.len() >= MIN_SEARCHED_CONSTANTS) {
        let (constants, _) = lists::pool(&constants)?;
        let compare = ascending(&constants, &constants)?;
        let mut order: Vec<_> = (0..constants.len() as u32).collect();
        order.sort_by(|&i, &j| compare(i as usize, j as usize));
        let sorted = lists::gather(&constants, &UInt32Array::from(order))?;
        let positions: Vec<_> = (0..sorted.len()).collect();
        let not_found = (sorted.logical_null_count() == 0).then_some(false);
        return b.eager(BOOLEAN, move |args: &Args<'_>| {
            let compare = ascending(&sorted, args.inner(0))?;
            Args::with(args.inner(0), &BOOLEAN, |args| {
                args.each(|row| {
                    Ok(positions.binary_search_by(|&at| compare(at, row.index)).map_or(not_found, |_| Some(true)))
                })
            })
        });
    }
    b.eager(BOOLEAN, |args: &Args<'_>| {
        let mut found = BooleanArray::new(BooleanBuffer::new_unset(args.rows), None);
        for item in &args.values[1..] {
            found = or_kleene(&found, &EQUAL.apply(&args.values[0], item, args.rows)?)?;
        }
        Ok(Arc::new(found) as ArrayRef)
    })
}

/// The argument that is furthest towards `wanted`, ignoring nulls.
fn extreme(mut b: Binding<'_>, wanted: Ordering) -> Result<Expr> {
    b.arity(2, MANY)?;
    let fields = Fields::covering(&b.arguments);
    let all: Vec<_> = (0..b.count()).map(|position| b.data_type(position)).collect();
    let common =
        all.iter().try_fold(DataType::Null, |wider, next| types::wider_without_strings(&wider, next, b.session));
    let common = common.ok_or_else(|| b.differing(&all))?;
    b.orderable(&common)?;
    (0..b.count()).try_for_each(|position| b.convert(position, &common))?;
    let result = b.eager(common, move |args: &Args<'_>| {
        let (values, starts) = lists::pool(&args.values.iter().map(|value| value.inner().clone()).collect::<Vec<_>>())?;
        let compare = ascending(&values, &values)?;
        args.each_pick(&values, |row| {
            let present = (0..row.count()).filter(|&argument| !row.is_null(argument));
            let positions = present.map(|argument| starts[argument] + row.at(argument));
            Ok(positions.reduce(|best, next| if compare(next, best) == wanted { next } else { best }))
        })
    })?;
    Ok(fields.into_iter().fold(result, |result, fields| fields.wrap(result)))
}
