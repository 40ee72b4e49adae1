//! Text, CSV and JSON, read into Arrow and written out of it as Spark does.
//!
//! # Reading
//!
//! A [`LineFormat`] holds a format's options, infers schemas, and makes a [`Decoder`] for the columns that a
//! query uses. Bytes then pass through four steps, a block that fits in cache at a time:
//!
//! 1. `input::charset` turns whatever the file is encoded in into UTF-8.
//! 2. `input::records` cuts it into records in bounded memory, where `input::framer` says that they end.
//! 3. The format's parser, in `json` or `csv`, appends a record's values straight to the builders in `column`.
//!    Strings are views into the block, and fields that nothing reads are checked but not converted.
//! 4. `decoder` applies the parse mode to the parser's verdict, and reports each malformed record with its place.
//!
//! # Writing
//!
//! [`JsonEncoder`] and [`CsvEncoder`] print rows, and share the text of each value in `print`. [`FileEncoder`] adds
//! what a file needs: a header and an encoding.
//!
//! # SQL
//!
//! [`register`] adds `from_json`, `to_json` and their kin, which run the same parsers and encoders over a column.

mod column;
mod csv;
mod decoder;
mod file_encoder;
mod format;
#[cfg(test)]
mod fuzz;
mod inference;
mod input;
mod json;
mod options;
mod print;
mod rows;
mod search;
mod sql;
#[cfg(test)]
mod tests;
mod times;

pub use csv::CsvEncoder;
pub use decoder::{DecodeOutput, Decoder};
pub use file_encoder::FileEncoder;
pub use format::LineFormat;
pub use input::TextFile;
pub use json::{JsonEncoder, JsonRows};
pub use sql::register;
