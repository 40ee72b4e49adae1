//! `to_json` and `to_csv`.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_functions::types::STRING;
use tidewheel_functions::{Binding, Expr};

use super::trailing_options;
use crate::column::Column;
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
    let encoder = CsvEncoder::with_options(&trailing_options(&call, 1)?, call.session)?;
    if !matches!(call.data_type(0), DataType::Struct(_)) {
        return Err(call.mismatch(0, "a struct"));
    }
    call.arrays(STRING, move |arguments, _| {
        let record = arguments[0].as_struct();
        let mut rows = encoder.rows(record.fields(), record.columns())?;
        print_each(arguments[0].as_ref(), |row, out| rows.write(row, out))
    })
}

/// The result is null for a null, and for a row with no text, as a CSV row of one null is.
fn print_each(values: &dyn Array, mut write: impl FnMut(usize, &mut Vec<u8>)) -> Result<ArrayRef> {
    let (mut results, mut text) = (Column::new("the result", &STRING)?, Vec::new());
    for row in 0..values.len() {
        text.clear();
        if values.is_valid(row) {
            write(row, &mut text);
        }
        if text.is_empty() { results.push_null() } else { results.push_utf8(&text) }
    }
    results.finish()
}
