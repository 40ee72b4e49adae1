//! CSV.
//!
//! `cells` splits a record by the rules of Spark's parser, which differ from RFC 4180 in their escapes. `header`
//! finds which cell holds which column, and `parser` converts the cells that are read. `framer` is needed only
//! where quoted cells may hold line breaks.

mod cells;
mod encoder;
mod framer;
mod header;
mod infer;
mod options;
mod parser;

use arrow::datatypes::Fields;
pub use encoder::CsvEncoder;
pub(crate) use framer::CsvFramer;
pub(crate) use header::Header;
pub(crate) use infer::CsvInference;
pub(crate) use options::{CsvOptions, DIALECT_OPTIONS};
pub(crate) use parser::CsvParser;
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::sql_name;

/// Refuses columns that hold arrays, maps or structs.
pub(crate) fn check_flat(fields: &Fields) -> Result<()> {
    match fields.iter().find(|field| field.data_type().is_nested()) {
        Some(field) => Err(Error::refused(format!(
            "CSV cannot hold `{}`, which is {}; keep it in a STRING, with to_json and from_json",
            field.name(),
            sql_name(field.data_type())
        ))),
        None => Ok(()),
    }
}
