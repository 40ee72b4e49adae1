//! A query's destinations, and the columns of the two that take rejected rows.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use tidewheel_connectors::SinkRequest;
use tidewheel_error::Result;
use tidewheel_functions::types;
use tidewheel_job::{ConnectorSpec, OutputMode, QuerySpec};

use crate::catalog::Catalog;
use crate::logical::{Context, Node, Plan};
use crate::physical::{SinkPlan, SinkRole};

/// With several watermarks, the column of `late_rows` that says whose row it was.
pub(crate) const LATE_SOURCE: &str = "_source";

/// The longest name of a sink.
const MAX_NAME_BYTES: usize = 100;

pub(crate) fn open(
    catalog: &Catalog<'_>,
    query: &QuerySpec,
    result: &SchemaRef,
    late: Option<SchemaRef>,
) -> Result<Vec<SinkPlan>> {
    let mut sinks: Vec<SinkPlan> = Vec::new();
    let mut add = |name: String, spec: &ConnectorSpec, role: SinkRole, schema: SchemaRef| {
        if sinks.iter().any(|sink| sink.name.eq_ignore_ascii_case(&name)) {
            return Err(spec.error("name", format_args!("this query already has a sink named `{name}`")));
        }
        let output_mode = if role == SinkRole::Result { query.output_mode } else { OutputMode::Append };
        let request = SinkRequest {
            spec,
            base: &catalog.job.base,
            schema: schema.clone(),
            output_mode,
            session: catalog.session(),
        };
        let sink = catalog.extensions.connectors.sink(&request).map_err(|error| spec.locate(error))?;
        sinks.push(SinkPlan { name, format: spec.format.clone(), role, schema, sink });
        Ok(())
    };
    let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
    for (position, sink) in query.sinks.iter().enumerate() {
        let spec = &sink.connector;
        let alike = query.sinks[..position]
            .iter()
            .filter(|other| other.name.is_none() && other.connector.format == spec.format);
        let name = match (&sink.name, alike.count(), spec.format.replace(|c| !is_plain(c), "_")) {
            (Some(name), ..) if name.len() > MAX_NAME_BYTES || !name.chars().all(is_plain) => {
                let rule = format!("a sink's name is up to {MAX_NAME_BYTES} letters, digits, `-` and `_`");
                return Err(spec.error("name", rule));
            }
            (Some(name), ..) => name.clone(),
            (None, 0, format) => format,
            (None, earlier, format) => format!("{format}-{}", earlier + 1),
        };
        add(name, spec, SinkRole::Result, result.clone())?;
    }
    if let Some(spec) = &query.bad_rows {
        let columns = [
            ("source", types::STRING),
            ("position", types::STRING),
            ("reason", types::STRING),
            ("raw", DataType::Binary),
        ];
        let schema = Schema::new(columns.map(|(name, data_type)| Field::new(name, data_type, true)).to_vec());
        add("bad_rows".to_owned(), spec, SinkRole::BadRows, Arc::new(schema))?;
    }
    if let Some((spec, schema)) = query.late_rows.as_ref().zip(late) {
        add("late_rows".to_owned(), spec, SinkRole::LateRows, schema)?;
    }
    Ok(sinks)
}

/// The columns of `late_rows`: those of the source or view with the watermark. With several watermarks they are
/// put side by side, and share a column where they agree on its name and type.
pub(crate) fn late_schema(query: &QuerySpec, plan: &Plan, context: &Context<'_>) -> Result<Option<SchemaRef>> {
    let Some(sink) = &query.late_rows else { return Ok(None) };
    let mut fields = match context.watermarks.len() {
        0 => {
            return Err(sink
                .place
                .error("this query has no watermark, so no row can be late; add one, or remove late_rows"));
        }
        1 => Vec::new(),
        _ => vec![Field::new(LATE_SOURCE, types::STRING, true)],
    };
    for plan in plan.nodes() {
        let Node::Watermark(watermark) = &plan.node else { continue };
        for (name, column) in &watermark.row {
            let data_type = context.data_type(*column);
            for name in late_names(name, &context.watermarks[watermark.index].name) {
                match fields.iter().find(|field| field.name().eq_ignore_ascii_case(&name)) {
                    Some(field) if field.data_type() != data_type => continue,
                    Some(_) => {}
                    None => fields.push(Field::new(name, data_type.clone(), true)),
                }
                break;
            }
        }
    }
    Ok(Some(Arc::new(Schema::new(fields))))
}

/// What a column is called in `late_rows`: by its own name, or by the second if that is taken by another type.
pub(crate) fn late_names(column: &str, watermark: &str) -> [String; 2] {
    [column.to_owned(), format!("{watermark}_{column}")]
}
