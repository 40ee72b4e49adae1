//! The SQL that the sink runs. Every name in it is quoted, and no value is in it.

use std::fmt::{self, Display};

/// PostgreSQL silently cuts a longer name short.
pub(super) const MAX_NAME_BYTES: usize = 63;

/// Holds an upsert's rows on their way to the table. It is private to the connection.
pub(super) const INCOMING: &str = "pg_temp.tidewheel_incoming";

pub(super) fn is_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains('\0')
}

pub(super) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A table's name, after that of its schema if it has one. It is displayed as SQL.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct TableName(Vec<String>);

impl TableName {
    /// As in SQL, a plain word is put in lower case and a part in double quotes is not. Anything else is taken as it is.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut in_quotes = false;
        let is_separator = |next| {
            in_quotes ^= next == '"';
            next == '.' && !in_quotes
        };
        let name = |part: &str| match part.strip_prefix('"').and_then(|part| part.strip_suffix('"')) {
            Some(quoted) => quoted.replace("\"\"", "\""),
            None if part.chars().all(|next| next.is_alphanumeric() || "_$".contains(next)) => part.to_ascii_lowercase(),
            None => part.to_owned(),
        };
        let parts: Vec<String> = text.split(is_separator).map(name).collect();
        (parts.len() <= 2 && parts.iter().all(|part| is_name(part))).then_some(Self(parts))
    }

    /// Another table in the same schema.
    pub(super) fn beside(&self, name: &str) -> Self {
        Self(self.0[..self.0.len() - 1].iter().cloned().chain([name.to_owned()]).collect())
    }
}

impl Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(|part| quote(part)).collect::<Vec<_>>().join("."))
    }
}

/// Starts a batch's transaction. The timeouts keep a frozen leader from holding up its successor for ever, and a
/// commit must be durable before the checkpoint says that it is.
pub(super) const BEGIN: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL TimeZone = 'UTC';
    SET LOCAL lock_timeout = '10s';
    SET LOCAL idle_in_transaction_session_timeout = '30s';
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";

/// Has queries that start together make their tables one after another.
pub(super) const LOCK_FOR_SETUP: &str = "SELECT pg_advisory_xact_lock(hashtext('tidewheel'))";

/// The columns of the table `$1`, which are none if it does not exist.
pub(super) const COLUMNS: &str =
    "SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass($1::text) AND attnum > 0 AND NOT attisdropped";

pub(super) fn create_markers(table: &TableName) -> String {
    format!("CREATE TABLE {table} (query_id text, sink text, batch_id bigint NOT NULL, PRIMARY KEY (query_id, sink))")
}

/// Raises the marker of query `$1` and sink `$2` to `$3`. It changes no row if the marker is there already.
pub(super) fn raise_marker(table: &TableName) -> String {
    format!(
        "INSERT INTO {table} AS marker (query_id, sink, batch_id) VALUES ($1, $2, $3) ON CONFLICT (query_id, sink) \
         DO UPDATE SET batch_id = excluded.batch_id WHERE marker.batch_id < excluded.batch_id"
    )
}

/// `columns` and `key` are quoted, here and below. Null is a key like any other on a server that allows it.
pub(super) fn create_table(table: &TableName, columns: &[(String, String)], key: &[String], version: i32) -> String {
    let mut parts: Vec<String> = columns.iter().map(|(name, sql_type)| format!("{name} {sql_type}")).collect();
    if !key.is_empty() {
        let constraint = if version >= 150_000 { "UNIQUE NULLS NOT DISTINCT" } else { "PRIMARY KEY" };
        parts.push(format!("{constraint} ({})", key.join(", ")));
    }
    format!("CREATE TABLE {table} ({})", parts.join(", "))
}

/// Makes [`INCOMING`], with the table's types and a column that numbers the rows.
pub(super) fn create_incoming(table: &TableName, columns: &[String]) -> String {
    format!(
        "DROP TABLE IF EXISTS {INCOMING};
         CREATE TEMPORARY TABLE {INCOMING} ON COMMIT DELETE ROWS AS SELECT {} FROM {table} WITH NO DATA;
         ALTER TABLE {INCOMING} ADD tidewheel_order bigserial",
        columns.join(", ")
    )
}

/// Moves the last row of each key from [`INCOMING`] to the table.
pub(super) fn upsert(table: &TableName, columns: &[String], key: &[String]) -> String {
    let others = columns.iter().filter(|column| !key.contains(column));
    let changes: Vec<String> = others.map(|column| format!("{column} = excluded.{column}")).collect();
    let action = if changes.is_empty() { "NOTHING".to_owned() } else { format!("UPDATE SET {}", changes.join(", ")) };
    let (columns, key) = (columns.join(", "), key.join(", "));
    format!(
        "INSERT INTO {table} ({columns}) SELECT DISTINCT ON ({key}) {columns} FROM {INCOMING} \
         ORDER BY {key}, tidewheel_order DESC ON CONFLICT ({key}) DO {action}"
    )
}
