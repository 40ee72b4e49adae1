//! Copies a batch into the table, in one transaction with its marker.

use std::pin::Pin;

use arrow::datatypes::Schema;
use bytes::Bytes;
use futures::SinkExt;
use tidewheel_error::{Context, Error, Result};
use tidewheel_proto::Attempt;
use tokio_postgres::{Client, CopyInSink};

use super::connection::classify;
use super::statements::{self, INCOMING, TableName, quote};
use super::{Mode, PostgresSink, columns};
use crate::service::Runtime;
use crate::{CommittedOutput, ConnectorContext, Publisher, StagedRows};

type CopyStream = Pin<Box<CopyInSink<Bytes>>>;

pub(super) struct Copier {
    sink: PostgresSink,
    staged: StagedRows,
    /// The query's id and the sink's name, which are its marker's key.
    marker: (String, String),
    /// There is none after an error: closing a connection is the one sure way to end its transaction.
    connection: Option<Connection>,
}

struct Connection {
    client: Client,
    runtime: Runtime,
    /// The table's columns.
    columns: Vec<String>,
    /// The quoted columns that the table of incoming rows was made with.
    incoming: Vec<String>,
}

impl Copier {
    pub(super) fn start(sink: PostgresSink, context: &ConnectorContext) -> Result<Self> {
        let marker = (context.query_id.clone(), context.folder.name().to_owned());
        Ok(Self { connection: Some(Connection::open(&sink)?), sink, staged: StagedRows::new(context), marker })
    }

    fn send(&self, connection: &mut Connection, output: CommittedOutput<'_>) -> Result<()> {
        let PostgresSink { table, marker_table, mode, session, .. } = &self.sink;
        connection.run(statements::BEGIN)?;
        let (query_id, sink) = &self.marker;
        let (raise, batch) = (statements::raise_marker(marker_table), output.batch.0.cast_signed());
        if connection.wait(connection.client.execute(&raise, &[query_id, sink, &batch]))? == 0 {
            return connection.run("ROLLBACK");
        }
        if *mode == Mode::Replace {
            // Unlike TRUNCATE, it lets readers go on seeing the old rows until the commit.
            connection.run(&format!("DELETE FROM {table}"))?;
        }

        // The columns are those of the staged rows, which are not the query's if the job has changed since.
        let mut copy: Option<(CopyStream, Vec<String>)> = None;
        self.staged.read(output.receipts, &mut |rows| {
            let (stream, _) = match &mut copy {
                Some(started) => started,
                None => copy.insert(connection.start_copy(&self.sink, rows.schema_ref())?),
            };
            let mut lines = Vec::new();
            columns::write_lines(&rows, session, &mut lines)?;
            connection.wait(stream.send(lines.into()))
        })?;
        if let Some((mut stream, columns)) = copy {
            connection.wait(stream.as_mut().finish())?;
            if *mode == Mode::Upsert {
                connection.run(&statements::upsert(table, &columns, &connection.quoted(&self.sink.key)?))?;
            }
        }
        connection.run("COMMIT")
    }
}

impl Publisher for Copier {
    fn publish(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        if output.receipts.is_empty() && self.sink.mode != Mode::Replace {
            return Ok(());
        }
        let mut connection = self.connection.take().map_or_else(|| Connection::open(&self.sink), Ok)?;
        let PostgresSink { server, table, .. } = &self.sink;
        self.send(&mut connection, output)
            .at(|| format!("{server:?}: cannot write batch {} to {table}", output.batch))?;
        self.connection = Some(connection);
        Ok(())
    }

    fn forget(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        self.staged.forget(output.receipts)
    }

    fn discard_stale(&mut self, current: Attempt) -> Result<()> {
        self.staged.discard_stale(current)
    }
}

impl Connection {
    fn open(sink: &PostgresSink) -> Result<Self> {
        let runtime = Runtime::new()?;
        let client = runtime.block_on(sink.server.connect())?;
        let mut connection = Self { client, runtime, columns: Vec::new(), incoming: Vec::new() };
        connection.set_up(sink).at(|| format!("{:?}: cannot write to {}", sink.server, sink.table))?;
        Ok(connection)
    }

    /// Makes the tables that are missing, and only those, so that a user who may not make tables can still write.
    fn set_up(&mut self, sink: &PostgresSink) -> Result<()> {
        self.run(statements::BEGIN)?;
        self.run(statements::LOCK_FOR_SETUP)?;
        if self.columns_of(&sink.marker_table)?.is_empty() {
            self.run(&statements::create_markers(&sink.marker_table))?;
        }
        if self.columns_of(&sink.table)?.is_empty() {
            let version = self.wait(self.client.query_one("SELECT current_setting('server_version_num')::int", &[]))?;
            let fields = sink.schema.fields().iter();
            let columns: Vec<_> = fields.map(|it| (quote(it.name()), columns::sql_type(it.data_type()))).collect();
            let key: Vec<_> = sink.key.iter().map(|name| quote(name)).collect();
            let version = version.try_get(0).map_err(|error| classify(&error))?;
            self.run(&statements::create_table(&sink.table, &columns, &key, version))?;
        }
        self.columns = self.columns_of(&sink.table)?;

        // A table that does not fit is found out now, before a batch is committed for it.
        let columns = self.columns_for(sink, &sink.schema)?;
        if sink.mode == Mode::Upsert {
            self.run(&format!("EXPLAIN {}", statements::upsert(&sink.table, &columns, &self.quoted(&sink.key)?)))?;
        }
        self.run("COMMIT")
    }

    fn columns_of(&self, table: &TableName) -> Result<Vec<String>> {
        let rows = self.wait(self.client.query(statements::COLUMNS, &[&table.to_string()]))?;
        rows.iter().map(|row| row.try_get(0).map_err(|error| classify(&error))).collect()
    }

    /// The table's columns of these names, quoted. As in Spark, case matters only where it tells two apart.
    fn quoted<'a>(&self, names: impl IntoIterator<Item = &'a String>) -> Result<Vec<String>> {
        let column = |name: &String| {
            let exact = self.columns.iter().find(|column| *column == name);
            let found = exact.or_else(|| self.columns.iter().find(|column| column.eq_ignore_ascii_case(name)));
            let missing =
                || format!("it has no column `{name}`, only {}; add it, or leave it out", self.columns.join(", "));
            found.map(|column| quote(column)).ok_or_else(|| Error::failed(missing()))
        };
        names.into_iter().map(column).collect()
    }

    /// The quoted columns for rows of this schema. An upsert's table of incoming rows is made to fit them.
    fn columns_for(&mut self, sink: &PostgresSink, schema: &Schema) -> Result<Vec<String>> {
        let columns = self.quoted(schema.fields().iter().map(|field| field.name()))?;
        if sink.mode == Mode::Upsert && self.incoming != columns {
            self.run(&statements::create_incoming(&sink.table, &columns))?;
            self.incoming.clone_from(&columns);
        }
        Ok(columns)
    }

    fn start_copy(&mut self, sink: &PostgresSink, schema: &Schema) -> Result<(CopyStream, Vec<String>)> {
        let columns = self.columns_for(sink, schema)?;
        let target = if sink.mode == Mode::Upsert { INCOMING.to_owned() } else { sink.table.to_string() };
        let stream = self.wait(self.client.copy_in(&format!("COPY {target} ({}) FROM STDIN", columns.join(", "))))?;
        Ok((Box::pin(stream), columns))
    }

    fn run(&self, sql: &str) -> Result<()> {
        self.wait(self.client.batch_execute(sql))
    }

    fn wait<T>(&self, request: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
        self.runtime.block_on(request).map_err(|error| classify(&error))
    }
}
