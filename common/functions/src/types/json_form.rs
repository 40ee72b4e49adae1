//! Schemas in the JSON form that Spark's `schema.json()` gives.

use arrow::datatypes::DataType;
use serde_json::Value;
use tidewheel_error::{Error, Result};

use super::ddl::parse_nested_type;
use super::{list_of, map_of, struct_of};
use crate::errors::{quoted, refusal};

/// The JSON parser bounds the depth.
pub(super) fn parse(text: &str) -> Result<DataType> {
    data_type(&serde_json::from_str(text).map_err(|error| invalid(format_args!("it is not JSON: {error}")))?)
}

fn data_type(json: &Value) -> Result<DataType> {
    let part = |name: &str| json.get(name).ok_or_else(|| lacks(json, name));
    match json["type"].as_str() {
        Some("array") => Ok(list_of(data_type(part("elementType")?)?)),
        Some("map") => Ok(map_of(data_type(part("keyType")?)?, data_type(part("valueType")?)?)),
        Some("struct") => {
            let fields = part("fields")?.as_array().ok_or_else(|| lacks(json, "fields"))?;
            Ok(struct_of(fields.iter().map(field).collect::<Result<Vec<_>>>()?))
        }
        _ => match json.as_str().filter(|name| !name.contains('<')) {
            Some(name) => parse_nested_type(name),
            None => Err(invalid(format_args!("{} is not a type", quoted(&json.to_string())))),
        },
    }
}

fn field(json: &Value) -> Result<(&str, DataType)> {
    let name = json["name"].as_str().ok_or_else(|| lacks(json, "name"))?;
    Ok((name, data_type(json.get("type").ok_or_else(|| lacks(json, "type"))?)?))
}

fn lacks(json: &Value, key: &str) -> Error {
    invalid(format_args!("{} needs `{key}`", quoted(&json.to_string())))
}

fn invalid(reason: impl std::fmt::Display) -> Error {
    refusal("INVALID_JSON_DATA_TYPE", format_args!("the schema starts as one in Spark's JSON form, but {reason}"))
}
