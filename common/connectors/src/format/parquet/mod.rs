//! Parquet, as Spark reads and writes it.

mod chunks;
mod read;
#[cfg(test)]
mod tests;
mod types;
mod write;

use super::FileFormat;

pub(super) const FORMAT: FileFormat = FileFormat {
    name: "parquet",
    suffix: "parquet",
    compresses_itself: true,
    read_options: &[&["mergeSchema"]],
    write_options: &[],
    read: |options, _| Ok(Box::new(read::ParquetReader::new(options)?)),
    write: |options, schema, _| Ok(Box::new(write::ParquetWriter::new(options, schema)?)),
};
