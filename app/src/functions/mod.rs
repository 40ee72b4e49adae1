//! Adapters from users' closures to the engine's scalar, table, aggregate and keyed functions.

mod aggregate;
pub(crate) mod keyed;
mod scalar;
pub(crate) mod state;

use arrow::array::{Array, ArrayRef};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::{parse_type, sql_name};

/// Types as a user wrote them in SQL. A mistake in one refuses the jobs that call the function.
fn parse_types(texts: &[&str]) -> Result<Vec<DataType>> {
    texts.iter().map(|text| parse_type(text)).collect()
}

/// An array from a user's code, checked against what was promised, so that a mistake is blamed where it was made.
fn conform(array: ArrayRef, data_type: &DataType, rows: usize) -> Result<ArrayRef> {
    let given = array.data_type();
    if array.len() != rows {
        Err(Error::failed(format_args!("it gave {} values for {rows} rows", array.len())))
    } else if given == data_type {
        Ok(array)
    } else if given.equals_datatype(data_type) || (given.is_string() && data_type.is_string()) {
        Ok(cast(&array, data_type)?)
    } else {
        Err(Error::failed(format_args!("it gave an array of {given}, where {} is {data_type}", sql_name(data_type))))
    }
}
