//! JSON.
//!
//! `scanner` reads tokens from one record. `node` is a tree of builders in the shape of the schema, which pulls
//! tokens and appends values, and `parser` gives it a record at a time. `infer`, `copy` and `path` pull the same
//! tokens for other ends.

mod copy;
mod digits;
mod elements;
mod encoder;
mod escape;
mod infer;
mod keys;
mod leaf;
mod node;
mod object;
mod options;
mod parser;
mod path;
mod restyle;
mod scanner;

pub(crate) use copy::copy_value;
pub(crate) use elements::ElementFramer;
pub use encoder::{JsonEncoder, JsonRows};
pub(crate) use escape::write_string;
pub(crate) use infer::JsonInference;
pub(crate) use options::{Dialect, JsonOptions};
pub(crate) use parser::{JsonParser, ValueParser};
pub(crate) use path::JsonPath;
pub(crate) use scanner::{Scanned, Scanner, Token};
