//! Taking a field from a struct, an element from an array, or a value from a map.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Fields};
use tidewheel_error::Result;

use crate::binding::make_call;
use crate::compare::ascending;
use crate::errors::{ansi_failure, failure, or_null, refusal};
use crate::registry::Table;
use crate::rows::Args;
use crate::types::{self, INT, is_integral, sql_name};
use crate::{Binding, Expr, FunctionRegistry, Input, Kernel, Session, Value, lists, literal, scalar};

pub(super) const FUNCTIONS: Table = &[
    ("get_item", |b| {
        b.arity(2, 2)?;
        let of_structs = matches!(types::element_type(&b.data_type(0)), Some(DataType::Struct(_)));
        match (b.data_type(0), b.literal_text(1)) {
            (DataType::Struct(_), Some(name)) => get_field(b.argument(0), name),
            (_, Some(name)) if of_structs => get_field(b.argument(0), name),
            (DataType::Map(..), _) => map_value(b),
            _ => element(b.fails(), b, position_from_zero),
        }
    }),
    ("get", |b| b.arity(2, 2).and_then(|()| element(false, b, position_from_zero))),
    ("element_at try_element_at", |b| {
        b.arity(2, 2)?;
        if matches!(b.data_type(0), DataType::Map(..)) {
            map_value(b)
        } else {
            element(b.fails(), b, position_from_one)
        }
    }),
];

/// The position that an index means among so many elements, or if there is none, an error if the third argument is set.
pub(crate) type Locate = fn(i64, usize, bool) -> Result<Option<usize>>;

/// As brackets count.
fn position_from_zero(index: i64, length: usize, fails: bool) -> Result<Option<usize>> {
    or_null(usize::try_from(index).ok().filter(|&position| position < length), fails, || {
        let message = format!("the index {index} is out of bounds: the array has {length} elements, counted from 0");
        ansi_failure("INVALID_ARRAY_INDEX", message, Some("`get`"))
    })
}

/// As `element_at` counts: from 1, or from the end if negative.
pub(crate) fn position_from_one(index: i64, length: usize, fails: bool) -> Result<Option<usize>> {
    let position = match index {
        0 => {
            return Err(failure(
                "INVALID_INDEX_OF_ZERO",
                "the index 0 is invalid. The first element is 1, and the last -1",
            ));
        }
        1.. => index - 1,
        _ => length as i64 + index,
    };
    or_null(usize::try_from(position).ok().filter(|&position| position < length), fails, || {
        let message = format!("the index {index} is out of bounds: the array has {length} elements");
        ansi_failure("INVALID_ARRAY_INDEX_IN_ELEMENT_AT", message, Some("`try_element_at`"))
    })
}

fn element(fails: bool, mut b: Binding<'_>, locate: Locate) -> Result<Expr> {
    let data_type = types::element_type(&b.data_type(0)).cloned().ok_or_else(|| b.mismatch(0, "an array or a map"))?;
    let index = b.data_type(1);
    if !is_integral(&index) && index != DataType::Null || index == DataType::Int64 && b.name.ends_with("element_at") {
        return Err(b.mismatch(1, "INT"));
    }
    b.coerce(1, &INT)?;
    if let Some(fused) = scalar::element_of_split(&b, fails, locate)? {
        return Ok(fused);
    }
    b.strict(data_type, move |args: &Args<'_>| {
        args.each_pick(&lists::items(args.inner(0)), |row| {
            let range = row.range(0);
            Ok(locate(row.long(1), range.len(), fails)?.map(|position| range.start + position))
        })
    })
}

fn map_value(mut b: Binding<'_>) -> Result<Expr> {
    let map = b.data_type(0);
    let (key, value) = types::map_types(&map).ok_or_else(|| b.mismatch(0, "a map"))?;
    // A wider key is compared as it is, so that it cannot overflow the map's type.
    let key = match types::tightest_type(key, &b.data_type(1), b.session) {
        Some(wider) => wider,
        None if b.name == "get_item" => key.clone(),
        None => return Err(b.mismatch(1, &sql_name(key))),
    };
    b.convert(0, &types::map_of(key.clone(), value.clone()))?;
    b.coerce(1, &key)?;
    b.strict(value.clone(), |args: &Args<'_>| {
        let map = args.inner(0).as_map();
        let compare = ascending(map.keys(), args.inner(1))?;
        args.each_pick(map.values(), |row| Ok(row.range(0).find(|&entry| compare(entry, row.at(1)).is_eq())))
    })
}

/// What a dot means: a field of a struct, that field of each struct of an array, or a map's value for the key `name`.
/// A field's name may be in any case.
pub fn get_field(expr: Expr, name: &str) -> Result<Expr> {
    let data_type = expr.data_type().clone();
    match (&data_type, types::element_type(&data_type)) {
        (DataType::Struct(fields), _) | (_, Some(DataType::Struct(fields))) => {
            let position = find_field(fields, name)?;
            let field = fields[position].data_type().clone();
            let result = if matches!(data_type, DataType::List(_)) { types::list_of(field) } else { field };
            Ok(make_call("get_field", &[expr, literal::int(position as i32)], result, Arc::new(GetField(position))))
        }
        (DataType::Map(..), _) => {
            FunctionRegistry::spark().call("get_item", vec![expr, literal::string(name)], &Session::default())
        }
        _ => {
            let message = format!("cannot take the field `{name}` from {}, which has no fields", sql_name(&data_type));
            Err(refusal("INVALID_EXTRACT_BASE_FIELD_TYPE", message))
        }
    }
}

fn find_field(fields: &Fields, name: &str) -> Result<usize> {
    let lower = name.to_lowercase();
    let mut matching = (0..fields.len()).filter(|&position| fields[position].name().to_lowercase() == lower);
    match (matching.next(), matching.next()) {
        (Some(position), None) => Ok(position),
        (Some(_), Some(_)) => {
            let message = format!("the struct has more than one field named `{name}`. Give them different names");
            Err(refusal("AMBIGUOUS_REFERENCE_TO_FIELDS", message))
        }
        (None, _) => {
            let names: Vec<_> = fields.iter().map(|field| format!("`{}`", field.name())).collect();
            Err(refusal(
                "FIELD_NOT_FOUND",
                format_args!("there is no field `{name}`. The fields are {}", names.join(", ")),
            ))
        }
    }
}

#[derive(Debug)]
struct GetField(usize);

impl GetField {
    fn of(&self, array: &ArrayRef) -> Result<ArrayRef> {
        let Some(list) = array.as_list_opt::<i32>() else { return lists::field(array, self.0) };
        let fields = lists::field(list.values(), self.0)?;
        lists::assemble(
            &types::list_of(fields.data_type().clone()),
            list.offsets().clone(),
            fields,
            list.nulls().cloned(),
        )
    }
}

impl Kernel for GetField {
    fn evaluate(&self, arguments: &[Expr], input: &Input<'_>) -> Result<Value> {
        Ok(match arguments[0].value(input)? {
            Value::Array(array) => Value::Array(self.of(&array)?),
            Value::Scalar(array) => Value::Scalar(self.of(&array)?),
        })
    }

    fn propagates_nulls(&self) -> bool {
        true
    }
}
