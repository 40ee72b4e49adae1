//! `to_json` and `to_csv`.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_functions::types::STRING;
use tidewheel_functions::{Binding, CastMode, Expr, cast_array};

use super::trailing_options;
use crate::column::Strings;
use crate::{CsvEncoder, JsonEncoder};

pub(super) fn to_json(call: Binding) -> Result<Expr> {
    let encoder = JsonEncoder::with_options(&trailing_options(&call, 1)?, call.session)?;
    if !call.data_type(0).is_nested() {
        return Err(call.mismatch(0, "a struct, an array or a map"));
    }
    call.arrays(STRING, move |arguments, _| {
        let values = encoder.values(arguments[0].as_ref())?;
        print_each(arguments[0].as_ref(), |row, out| values.write(row, out))
    })
}

pub(super) fn to_csv(call: Binding) -> Result<Expr> {
    let (encoder, session) = (CsvEncoder::with_options(&trailing_options(&call, 1)?, call.session)?, *call.session);
    if !matches!(call.data_type(0), DataType::Struct(_)) {
        return Err(call.mismatch(0, "a struct"));
    }
    call.arrays(STRING, move |arguments, _| {
        let flatten = |column: &ArrayRef| {
            if column.data_type().is_nested() {
                cast_array(column, &STRING, CastMode::Legacy, &session)
            } else {
                Ok(column.clone())
            }
        };
        let columns = arguments[0].as_struct().columns().iter().map(flatten).collect::<Result<Vec<_>>>()?;
        let mut rows = encoder.rows(&columns)?;
        print_each(arguments[0].as_ref(), |row, out| rows.write(row, out))
    })
}

fn print_each(values: &dyn Array, mut write: impl FnMut(usize, &mut Vec<u8>)) -> Result<ArrayRef> {
    let (mut strings, mut text) = (Strings::default(), Vec::new());
    for row in 0..values.len() {
        text.clear();
        if values.is_valid(row) {
            write(row, &mut text);
        }
        strings.push_utf8(&text);
    }
    strings.finish(values.nulls().cloned())
}
