//! `schema_of_json` and `schema_of_csv`, which are constants.

use std::sync::Arc;

use arrow::datatypes::DataType;
use tidewheel_error::{Context, Result};
use tidewheel_functions::types::sql_name;
use tidewheel_functions::{Binding, Expr, literal};

use super::{required_text, trailing_options};
use crate::csv::{CsvInference, CsvOptions};
use crate::json::{JsonInference, JsonOptions};
use crate::options::Leniency;

pub(super) fn schema_of_json(call: Binding) -> Result<Expr> {
    let options = trailing_options(&call, 1)?;
    let (json, leniency) = (JsonOptions::new(&options, call.session)?, Leniency::new(&options)?);
    let data_type = JsonInference::new(&json, &leniency).type_of(&required_text(&call, 0)?).at(|| call.name)?;
    Ok(literal::string(&sql_name(&data_type)))
}

pub(super) fn schema_of_csv(call: Binding) -> Result<Expr> {
    let mut inference = CsvInference::new(Arc::new(CsvOptions::new(&trailing_options(&call, 1)?, call.session)?));
    inference.take_in(&required_text(&call, 0)?, None);
    Ok(literal::string(&sql_name(&DataType::Struct(inference.typed_fields()))))
}
