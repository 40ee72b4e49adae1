//! Sources, tables and sinks of files, in any format.
//!
//! - [`pattern`] says which files a path names, and [`listing`] finds them, cheaply if little has changed.
//! - [`partition`] reads and writes `key=value` folders.
//! - [`dataset`] is what a source and a table share: the options and the schema. [`scan`] cuts its files into tasks.
//! - [`source`], [`table`] and [`sink`] are the connectors.

mod dataset;
mod listing;
mod metadata;
mod partition;
mod pattern;
mod scan;
mod sink;
mod source;
mod stamp;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::ConnectorRegistry;
use crate::format::FORMATS;

pub(crate) fn register(registry: &mut ConnectorRegistry) {
    for format in FORMATS {
        registry.register_source(format.name, move |request| Ok(Arc::new(source::FileSource::new(format, request)?)));
        registry.register_table(format.name, move |request| Ok(Arc::new(table::FileTable::new(format, request)?)));
        registry.register_sink(format.name, move |request| Ok(Arc::new(sink::FileSink::new(format, request)?)));
    }
}
