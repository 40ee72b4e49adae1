//! Fixing the schemas that were found by looking at data, so that every process and every run agrees on them.

use std::collections::BTreeMap;

use arrow::datatypes::SchemaRef;
use tidewheel_error::Result;
use tidewheel_functions::types;
use tidewheel_job::{ConnectorSpec, Job};
use xxhash_rust::xxh3::xxh3_64;

use crate::Extensions;
use crate::compile::with_catalog;

/// The starts of the names of options that pace a source, and so say nothing of its columns.
const PACING: &[&str] = &["max", "latestfirst", "cleansource", "sourcearchivedir"];

/// The schema of each source and table that reads files, as DDL. Those in `pinned` are kept, and are not looked at
/// again. A key stands for a name and what the job declares under it, so editing that makes a new schema.
pub fn infer_schemas(
    job: &Job,
    extensions: &Extensions,
    pinned: &BTreeMap<String, String>,
) -> Result<BTreeMap<String, String>> {
    with_catalog(job, extensions, |catalog| {
        let mut schemas = BTreeMap::new();
        let mut pin = |name: &str, spec: &ConnectorSpec, look: &dyn Fn() -> Result<SchemaRef>| -> Result<()> {
            if let Some(key) = key(name, spec) {
                let schema = pinned.get(&key).cloned().map_or_else(|| look().map(|schema| ddl(&schema)), Ok)?;
                schemas.insert(key, schema);
            }
            Ok(())
        };
        for (index, source) in job.sources.iter().enumerate() {
            pin(&source.name, &source.connector, &|| Ok(catalog.source(index)?.schema()))?;
        }
        for (index, table) in job.tables.iter().enumerate() {
            pin(&table.name, &table.connector, &|| Ok(catalog.table(index)?.schema()))?;
        }
        Ok(schemas)
    })
}

/// Puts what [`infer_schemas`] gave into the job. Compiling it then looks at no data.
pub fn pin_schemas(job: &mut Job, schemas: &BTreeMap<String, String>) {
    let sources = job.sources.iter_mut().map(|source| (&source.name, &mut source.connector));
    for (name, spec) in sources.chain(job.tables.iter_mut().map(|table| (&table.name, &mut table.connector))) {
        if let Some(schema) = key(name, spec).and_then(|key| schemas.get(&key)) {
            (spec.schema, spec.schema_is_pinned) = (Some(schema.clone()), true);
        }
    }
}

/// This is stored in checkpoints. It is a hash because a path or an option may hold a secret.
fn key(name: &str, spec: &ConnectorSpec) -> Option<String> {
    let path = spec.path.as_deref().filter(|_| !spec.schema_is_pinned)?;
    let mut declared = [&spec.format, path, spec.schema.as_deref().unwrap_or_default()].join("\0");
    for (option, value) in spec.options.iter().map(|(option, value)| (option.to_lowercase(), value)) {
        if !PACING.iter().any(|start| option.starts_with(start)) {
            declared.extend(["\0", &option, "=", value]);
        }
    }
    Some(format!("{name}#{:016x}", xxh3_64(declared.as_bytes())))
}

fn ddl(schema: &SchemaRef) -> String {
    let columns = schema.fields().iter();
    let columns =
        columns.map(|field| format!("`{}` {}", field.name().replace('`', "``"), types::sql_name(field.data_type())));
    columns.collect::<Vec<_>>().join(", ")
}
