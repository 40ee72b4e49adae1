//! The job file: parse, validate, point at mistakes.
//!
//! A [`Job`] is plain data. It comes from a TOML file ([`Job::load`]) or is filled in by code, and it travels
//! to drivers and executors as JSON. Nothing after this crate knows of TOML.
//!
//! Reading goes in three steps: the bytes become text, the text becomes a tree with positions, and the tree
//! becomes a `Job`. `${NAME}` is resolved in the last step, inside strings that are already parsed, so a
//! variable cannot change the file's structure. Each part remembers its [`Place`], which quotes the file as it
//! was written, so later checks point at a line without showing a secret.

pub mod conf;
mod document;
mod job;
mod keyed;
mod options;
mod place;
mod read;
mod spelling;
mod table;
#[cfg(test)]
mod tests;
mod units;
mod validate;
mod variables;

pub use document::MAX_JOB_FILE_BYTES;
pub use job::{
    BatchWindowSpec, ConnectorSpec, Deduplication, Extent, Job, OutputMode, QuerySpec, SinkSpec, SourceSpec, Sql,
    TableSpec, Trigger, ViewSpec, WatermarkSpec,
};
pub use keyed::KeyedSpec;
pub use options::Options;
pub use place::Place;
pub use spelling::{nearest, suggestion};
pub use units::{parse_bytes, parse_duration};
pub use variables::Secrets;
