//! A table in PostgreSQL, written exactly once.
//!
//! Executors stage the rows. The driver copies each committed batch into the table in one transaction, which also
//! raises the query's *marker*, a row that holds the id of its last batch. A batch whose id is not above the marker
//! is skipped, and the lock on that row keeps a deposed leader and its successor from both sending one.

mod columns;
mod connection;
mod publisher;
mod statements;
#[cfg(test)]
mod tests;
mod tls;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tidewheel_error::Result;
use tidewheel_functions::Session;
use tidewheel_job::{Options, OutputMode};
use tidewheel_proto::BatchId;

use self::connection::Server;
use self::statements::{MAX_NAME_BYTES, TableName, is_name};
use crate::service::{Checked, options_of};
use crate::{ConnectorContext, Publisher, Sink, SinkRequest, SinkWriter, StagedRows};

const DEFAULT_MARKER_TABLE: &str = "tidewheel_batches";

/// Makes a `postgres` sink.
pub(crate) fn sink(request: &SinkRequest<'_>) -> Result<Arc<dyn Sink>> {
    // `driver` names the JDBC driver in a Spark job, and does nothing here.
    let options = options_of(request.spec, &[&["dbtable", "key", "markerTable", "driver"], connection::OPTIONS])?;
    let table_in = |name| options.parsed(name, "a table, or schema.table, of names up to 63 bytes", TableName::parse);
    let missing = || options.error("dbtable", "the option `dbtable` is missing; set it to the table to write to");
    let table = table_in("dbtable")?.ok_or_else(missing)?;
    let marker_table = table_in("markerTable")?.unwrap_or_else(|| table.beside(DEFAULT_MARKER_TABLE));

    let names: Vec<&str> = request.schema.fields().iter().map(|field| field.name().as_str()).collect();
    for (index, name) in names.iter().enumerate() {
        if !is_name(name) || names[..index].iter().any(|earlier| earlier.eq_ignore_ascii_case(name)) {
            let rule = format!("a name of its own, of 1 to {MAX_NAME_BYTES} bytes");
            return Err(request
                .spec
                .error("format", format_args!("column `{name}` needs {rule}; give it one with AS")));
        }
    }
    let key = key(options, &names)?;
    let mode = match request.output_mode {
        OutputMode::Complete => Mode::Replace,
        _ if key.is_empty() => Mode::Append,
        _ => Mode::Upsert,
    };
    Ok(Arc::new(PostgresSink {
        server: Server::new(options, request.base)?,
        table,
        marker_table,
        schema: request.schema.clone(),
        key,
        mode,
        session: *request.session,
    }))
}

fn key(options: &Options, columns: &[&str]) -> Result<Vec<String>> {
    let column = |name: &str| {
        let column = columns.iter().find(|column| column.eq_ignore_ascii_case(name.trim()));
        let unknown = || format!("`key` names `{}`, and the columns are {}", name.trim(), columns.join(", "));
        column.map(ToString::to_string).ok_or_else(|| options.error("key", unknown()))
    };
    options.get("key").into_iter().flat_map(|key| key.split(',')).map(column).collect()
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Append,
    Upsert,
    Replace,
}

#[derive(Clone, Debug)]
struct PostgresSink {
    server: Server,
    table: TableName,
    marker_table: TableName,
    schema: SchemaRef,
    key: Vec<String>,
    mode: Mode,
    session: Session,
}

impl Sink for PostgresSink {
    /// Of a batch's rows with one key, the last wins.
    fn keeps_order(&self) -> bool {
        self.mode == Mode::Upsert
    }

    fn publisher(&self, context: &ConnectorContext) -> Result<Box<dyn Publisher>> {
        Ok(Box::new(publisher::Copier::start(self.clone(), context)?))
    }

    fn writer(&self, context: &ConnectorContext, batch: BatchId, part: u64) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(Checked { writer: StagedRows::new(context).writer(batch, part), check: columns::check }))
    }
}
