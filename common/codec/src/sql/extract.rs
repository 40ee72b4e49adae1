//! The functions that pick parts out of JSON with no schema. Each gives null for text that is not JSON.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int32Array, ListArray, StringViewArray, StructArray};
use arrow::datatypes::{DataType, Field, Fields};
use tidewheel_error::Result;
use tidewheel_functions::types::{STRING, element_field, list_of};
use tidewheel_functions::{Binding, Expr};

use crate::column::{Column, Nulls, Strings, offsets};
use crate::json::{Dialect, JsonPath, Scanner, Token, copy_value};

fn scanner(json: &str) -> Scanner<'_> {
    Scanner::new(json, Dialect { single_quotes: true, control_characters: true, ..Dialect::default() })
}

/// A scanner that has read the `{` of an object.
fn inside_object(json: Option<&str>) -> Option<Scanner<'_>> {
    let mut scanner = scanner(json?);
    matches!(scanner.token(), Ok(Token::Object)).then_some(scanner)
}

pub(super) fn get_json_object(call: Binding) -> Result<Expr> {
    call.takes(&[STRING, STRING])?.arrays(STRING, |arguments, _| {
        let mut results = Column::new("the result", &STRING)?;
        let (mut scratch, mut text) = (String::new(), Vec::new());
        // The path is nearly always the same from row to row.
        let (mut last_path, mut parsed) = (None, None);
        for (json, path) in arguments[0].as_string_view().iter().zip(arguments[1].as_string_view()) {
            if path != last_path {
                (last_path, parsed) = (path, path.and_then(JsonPath::parse));
            }
            match json
                .zip(parsed.as_ref())
                .map(|(json, path)| path.extract(&mut scanner(json), &mut scratch, &mut text))
            {
                Some(Ok(true)) => results.push_utf8(&text),
                _ => results.push_null(),
            }
        }
        results.finish()
    })
}

pub(super) fn json_tuple(call: Binding) -> Result<Expr> {
    call.arity(2, usize::MAX)?;
    let count = call.arguments.len();
    let fields: Fields = (1..count).map(|position| Field::new(format!("c{}", position - 1), STRING, true)).collect();
    call.takes(&vec![STRING; count])?.arrays(DataType::Struct(fields.clone()), move |arguments, _| {
        let names: Vec<_> = arguments[1..].iter().map(AsArray::as_string_view).collect();
        Ok(Arc::new(StructArray::try_new(fields.clone(), members(arguments[0].as_string_view(), &names)?, None)?))
    })
}

/// For each column of names, the text of the members that have them.
fn members(objects: &StringViewArray, names: &[&StringViewArray]) -> Result<Vec<ArrayRef>> {
    let mut columns = names.iter().map(|_| Column::new("the result", &STRING)).collect::<Result<Vec<_>>>()?;
    let (mut name_scratch, mut scratch, mut text) = (String::new(), String::new(), Vec::new());
    for (row, json) in objects.iter().enumerate() {
        let outcome = inside_object(json).map(|mut scanner| {
            scanner.members(|scanner, name| {
                let name = name.text(&mut name_scratch);
                let is_named = |names: &StringViewArray| names.is_valid(row) && names.value(row) == name;
                let token = scanner.token()?;
                text.clear();
                match token {
                    _ if !names.iter().any(|names| is_named(names)) => return scanner.skip_rest(token),
                    Token::Null => return Ok(()),
                    Token::String(string) => text.extend_from_slice(string.text(&mut scratch).as_bytes()),
                    _ => copy_value(token, scanner, &mut scratch, &mut text)?,
                }
                for (column, _) in columns.iter_mut().zip(names).filter(|(_, names)| is_named(names)) {
                    column.truncate(row);
                    column.push_utf8(&text);
                }
                Ok(())
            })
        });
        for column in columns.iter_mut().filter(|column| column.len() == row || outcome != Some(Ok(()))) {
            column.truncate(row);
            column.push_null();
        }
    }
    columns.iter_mut().map(Column::finish).collect()
}

pub(super) fn json_array_length(call: Binding) -> Result<Expr> {
    let length = |json: Option<&str>| {
        let (mut scanner, mut length) = (scanner(json?), 0);
        matches!(scanner.token(), Ok(Token::Array)).then_some(())?;
        scanner.elements(|scanner| scanner.skip_value().map(|()| length += 1)).ok()?;
        Some(length)
    };
    call.takes(&[STRING])?.arrays(DataType::Int32, move |arguments, _| {
        Ok(Arc::new(arguments[0].as_string_view().iter().map(length).collect::<Int32Array>()))
    })
}

pub(super) fn json_object_keys(call: Binding) -> Result<Expr> {
    call.takes(&[STRING])?.arrays(list_of(STRING), |arguments, rows| {
        let (mut keys, mut ends, mut nulls, mut scratch) =
            (Strings::default(), Vec::new(), Nulls::default(), String::new());
        for (row, json) in arguments[0].as_string_view().iter().enumerate() {
            let start = keys.len();
            let outcome = inside_object(json).map(|mut scanner| {
                scanner.members(|scanner, name| {
                    keys.push(name.text(&mut scratch));
                    scanner.skip_value()
                })
            });
            if outcome != Some(Ok(())) {
                keys.truncate(start);
                nulls.push(row);
            }
            ends.push(keys.len());
        }
        let (offsets, keys) = (offsets(ends.into_iter())?, keys.finish(None)?);
        Ok(Arc::new(ListArray::try_new(element_field(STRING), offsets, keys, nulls.finish(rows))?))
    })
}
