//! The SQL functions for JSON and CSV in a column.

mod extract;
mod parse;
mod print;
mod schema;

use arrow::array::{Array, AsArray};
use tidewheel_error::Result;
use tidewheel_functions::types::{STRING, map_types};
use tidewheel_functions::{Binding, FunctionRegistry};
use tidewheel_job::Options;

/// Adds Spark's JSON and CSV functions.
///
/// `json_tuple` gives a struct of `c0`, `c1` and so on, which the planner makes into columns.
pub fn register(registry: &mut FunctionRegistry) {
    registry.register("from_json", parse::from_json);
    registry.register("from_csv", parse::from_csv);
    registry.register("to_json", print::to_json);
    registry.register("to_csv", print::to_csv);
    registry.register("schema_of_json", schema::schema_of_json);
    registry.register("schema_of_csv", schema::schema_of_csv);
    registry.register("get_json_object", extract::get_json_object);
    registry.register("json_tuple", extract::json_tuple);
    registry.register("json_array_length", extract::json_array_length);
    registry.register("json_object_keys", extract::json_object_keys);
}

/// Checks that a call has `required` arguments and perhaps a constant map of options after them, and gives those.
/// As in Spark, a function passes over options that it does not know.
fn trailing_options(call: &Binding, required: usize) -> Result<Options> {
    call.arity(required, required + 1)?;
    if call.arguments.len() == required {
        return Ok(Options::default());
    }
    let constant = call.constant(required)?;
    match constant.as_map_opt().filter(|map| map.is_valid(0)).map(|map| map.value(0)) {
        Some(entries) if entries.is_empty() => Ok(Options::default()),
        Some(entries) if map_types(constant.data_type()) == Some((&STRING, &STRING)) => {
            let pairs = entries.column(0).as_string_view().iter().zip(entries.column(1).as_string_view());
            Ok(pairs.filter_map(|(name, value)| name.zip(value)).collect())
        }
        _ => Err(call.mismatch(required, "a map of strings, such as map('mode', 'FAILFAST')")),
    }
}

/// An argument that has to be a constant string.
fn required_text(call: &Binding, position: usize) -> Result<String> {
    call.constant_string(position)?.ok_or_else(|| call.mismatch(position, "a string that is not null"))
}
