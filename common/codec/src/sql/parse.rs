//! `from_json` and `from_csv`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringViewArray, StructArray};
use arrow::datatypes::{DataType, Fields};
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::{STRING, parse_schema, parse_type_or_schema, sql_name};
use tidewheel_functions::{Binding, Expr};
use tidewheel_job::Options;

use super::{required_text, trailing_options};
use crate::column::{Nulls, excerpt};
use crate::csv::{CsvOptions, CsvParser};
use crate::json::{JsonOptions, JsonParser, ValueParser};
use crate::options::{Leniency, ParseMode};
use crate::rows::{Parser, Rows, Verdict, without_corrupt_column};

pub(super) fn from_json(mut call: Binding) -> Result<Expr> {
    let options = trailing_options(&call, 2)?;
    let (json, leniency) = (Arc::new(JsonOptions::new(&options, call.session)?), leniency(&call, &options)?);
    let data_type = parse_type_or_schema(&required_text(&call, 1)?)?;
    if let DataType::Struct(fields) = data_type {
        return structs(call, fields, leniency, move |fields| {
            JsonParser::for_column(json.clone(), fields).map(Parser::Json)
        });
    }
    if !data_type.is_nested() {
        return Err(Error::refused(format!(
            "`from_json` gives a struct, an array or a map, not {}",
            sql_name(&data_type)
        )));
    }
    ValueParser::new(json.clone(), &data_type)?;
    call.coerce(0, &STRING)?;
    call.arrays(data_type.clone(), move |arguments, _| {
        let mut parser = ValueParser::new(json.clone(), &data_type)?;
        for record in arguments[0].as_string_view().iter().map(Option::unwrap_or_default) {
            if let Verdict::Malformed(reason) = parser.parse(record) {
                tolerate(&leniency, record, &reason)?;
            }
        }
        parser.finish()
    })
}

pub(super) fn from_csv(call: Binding) -> Result<Expr> {
    let options = trailing_options(&call, 2)?;
    let (csv, leniency) = (Arc::new(CsvOptions::new(&options, call.session)?), leniency(&call, &options)?);
    let fields = parse_schema(&required_text(&call, 1)?)?.fields().clone();
    structs(call, fields, leniency, move |fields| CsvParser::for_column(csv.clone(), fields).map(Parser::Csv))
}

/// Ends a call that parses each string into a struct of `fields`.
fn structs(
    mut call: Binding,
    fields: Fields,
    leniency: Leniency,
    parser: impl Fn(&Fields) -> Result<Parser> + Send + Sync + 'static,
) -> Result<Expr> {
    let (stored, corrupt_position) = without_corrupt_column(&fields, &leniency.corrupt_column)?;
    parser(&stored)?;
    call.coerce(0, &STRING)?;
    call.arrays(DataType::Struct(fields.clone()), move |arguments, _| {
        let rows = Rows::new(parser(&stored)?, corrupt_position)?;
        parse_structs(arguments[0].as_string_view(), rows, &fields, &leniency)
    })
}

fn parse_structs(records: &StringViewArray, mut rows: Rows, fields: &Fields, leniency: &Leniency) -> Result<ArrayRef> {
    let mut nulls = Nulls::default();
    for (row, record) in records.iter().enumerate() {
        if let Some(record) = record
            && let Verdict::Malformed(reason) = rows.parse(record)
        {
            tolerate(leniency, record, &reason)?;
            if !record.is_empty() {
                rows.mark_corrupt(row, record);
            }
        }
        if rows.len() == row {
            rows.push_nulls();
            nulls.push(row);
        }
    }
    let count = rows.len();
    Ok(Arc::new(StructArray::try_new_with_length(fields.clone(), rows.finish()?, nulls.finish(count), count)?))
}

fn leniency(call: &Binding, options: &Options) -> Result<Leniency> {
    let leniency = Leniency::new(options)?;
    if leniency.mode == Some(ParseMode::DropMalformed) {
        return Err(Error::refused(format!("`{}` cannot drop rows; use the mode PERMISSIVE or FAILFAST", call.name)));
    }
    Ok(leniency)
}

fn tolerate(leniency: &Leniency, record: &str, reason: &str) -> Result<()> {
    if leniency.mode == Some(ParseMode::FailFast) {
        let record = excerpt(record);
        return Err(Error::failed(format!(
            "malformed record {record}: {reason}. `mode` is FAILFAST; PERMISSIVE gives nulls"
        )));
    }
    Ok(())
}
