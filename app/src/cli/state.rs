//! `tidewheel state`: a checkpoint's content, as tables or as JSON. It writes nothing, and works while the job runs.

use arrow::array::{Array, AsArray, RecordBatch};
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tidewheel_codec::JsonEncoder;
use tidewheel_driver::StoredQuery;
use tidewheel_driver::web::{counted, instant};
use tidewheel_error::{Error, Result};
use tidewheel_executor::StoredState;
use tidewheel_functions::{CastMode, Session, cast_array, types};
use tidewheel_job::{Job, suggestion};
use tidewheel_plan::Extensions;
use tidewheel_plan::physical::QueryPlan;
use tidewheel_proto::{BatchMetrics, Planned, QueryCheckpoint, StateVersion};

use super::args::StateArgs;
use super::print;
use super::table::{printable, table};

const DEFAULT_TABLE_ROWS: usize = 20;
/// A running job may retire a state file between our reading its name and its content.
const MAX_READS: usize = 5;

#[derive(Serialize)]
struct JobState<'a> {
    name: &'a str,
    queries: Vec<QueryState>,
}

#[derive(Serialize)]
struct QueryState {
    /// All but the state rows.
    #[serde(flatten)]
    summary: Value,
    operators: Vec<StateTable>,
}

/// The state of an operator, or of one side of a join.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct StateTable {
    name: String,
    num_rows: u64,
    rows: Vec<Box<RawValue>>,
    #[serde(skip)]
    shown: Vec<RecordBatch>,
}

pub(super) fn show(job: &Job, args: &StateArgs, extensions: &Extensions) -> Result<()> {
    let session = tidewheel_plan::session(job)?;
    let names: Vec<&str> = match &args.query {
        Some(name) => vec![&job.query(name)?.name],
        None => job.queries.iter().map(|query| query.name.as_str()).collect(),
    };
    let (mut queries, mut operators) = (Vec::new(), Vec::new());
    for name in names {
        if let Some((plan, query)) = read(job, name, args, extensions)? {
            operators.extend(plan.dataflow.operators.into_iter().filter_map(|operator| Some(operator.state?.name)));
            queries.push(query);
        }
    }
    if queries.is_empty() {
        return Err(Error::refused(format_args!("job `{}` has not run yet: its checkpoint is empty", job.name)));
    }
    if let Some(wanted) = args.operator.as_ref().filter(|wanted| !operators.contains(wanted)) {
        let hint = suggestion(wanted, operators.iter().map(String::as_str));
        return Err(Error::refused(format_args!("no operator is named `{wanted}`{hint}")));
    }
    if !args.json {
        let texts = queries.iter().map(|query| text(query, &session)).collect::<Result<Vec<_>>>()?;
        return print(texts.join("\n"));
    }
    let encoder = JsonEncoder::new(&session);
    for table in queries.iter_mut().flat_map(|query| &mut query.operators) {
        for rows in table.shown.drain(..) {
            let mut lines = Vec::new();
            encoder.write_lines(&rows, &mut lines)?;
            for row in serde_json::Deserializer::from_slice(&lines).into_iter() {
                table.rows.push(row.map_err(Error::internal)?);
            }
        }
    }
    print(serde_json::to_string_pretty(&JobState { name: &job.name, queries }).map_err(Error::internal)? + "\n")
}

fn read(job: &Job, name: &str, args: &StateArgs, extensions: &Extensions) -> Result<Option<(QueryPlan, QueryState)>> {
    let mut reads = 0;
    loop {
        let Some(stored) = tidewheel_driver::read_checkpoint(job, name)? else { return Ok(None) };
        let plan = tidewheel_driver::compile_stored(job, name, extensions, &stored.checkpoint)?;
        reads += 1;
        match state_tables(&plan, &stored, args) {
            Err(_) if stored.owner.is_some() && reads < MAX_READS => {}
            tables => {
                let state = QueryState { summary: summary(job, &plan, &stored)?, operators: tables? };
                return Ok(Some((plan, state)));
            }
        }
    }
}

fn summary(job: &Job, plan: &QueryPlan, stored: &StoredQuery) -> Result<Value> {
    let checkpoint = &stored.checkpoint;
    // A source that the job no longer has cannot describe its ranges.
    let offsets = |name: &str, range: Option<&[u8]>| match (plan.sources.iter().find(|each| each.name == name), range) {
        (Some(source), Some(range)) => source.source.describe(range),
        _ => Ok((Value::Null, Value::Null)),
    };
    let mut batches = Vec::new();
    for (planned, state, metrics) in logged_batches(checkpoint) {
        let mut ranges = serde_json::Map::new();
        for range in &planned.sources {
            let (start, end) = offsets(&range.source, Some(&range.range))?;
            ranges.insert(range.source.clone(), json!({ "start": start, "end": end }));
        }
        batches.push(json!({
            "batchId": planned.batch,
            "state": state,
            "timestamp": instant(planned.time_ms),
            "watermark": (!plan.watermarks.is_empty()).then(|| instant(planned.eviction_watermark_ms)),
            "numInputRows": metrics.map(|metrics| metrics.sources.iter().map(|source| source.rows).sum::<u64>()),
            "numOutputRows": metrics.map(|metrics| metrics.output_rows),
            "offsets": ranges,
        }));
    }
    let mut sources = Vec::new();
    for source in &checkpoint.sources {
        let logged = logged_batches(checkpoint).flat_map(|(planned, ..)| &planned.sources);
        let last = logged.filter(|range| range.source == source.name).last().map(|range| &range.range);
        let (_, end) = offsets(&source.name, source.ranges.last().or(last).map(AsRef::as_ref))?;
        let last_data = source.last_data_ms.map(instant);
        sources.push(json!({ "name": source.name, "format": source.format, "lastData": last_data, "offset": end }));
    }
    let watermarks = checkpoint.watermarks.iter().map(|mark| {
        let (latest, last_rows) = (mark.max_event_time_ms.map(instant), mark.last_rows_ms.map(instant));
        json!({ "name": mark.name, "watermark": instant(mark.watermark_ms), "maxEventTime": latest, "lastRows": last_rows })
    });
    let mut summary = json!({
        "name": plan.name,
        "id": checkpoint.query_id,
        "checkpoint": stored.folder.to_string(),
        "owner": stored.owner,
        "drained": checkpoint.drained,
        "batches": batches,
        "sources": sources,
        "watermarks": watermarks.collect::<Value>(),
    });
    super::logging::redact_strings(&mut summary, &job.secrets);
    Ok(summary)
}

/// The last few batches, oldest first, each with how far it got.
fn logged_batches(checkpoint: &QueryCheckpoint) -> impl Iterator<Item = (&Planned, &str, Option<&BatchMetrics>)> {
    let committed = checkpoint.batches.iter().filter_map(|batch| {
        let planned = batch.planned.as_ref()?;
        Some((
            planned,
            if planned.batch < checkpoint.published { "published" } else { "committed" },
            batch.metrics.as_ref(),
        ))
    });
    committed.chain(checkpoint.pending.iter().filter_map(|pending| Some((pending.planned.as_ref()?, "planned", None))))
}

fn state_tables(plan: &QueryPlan, stored: &StoredQuery, args: &StateArgs) -> Result<Vec<StateTable>> {
    let limit = args.limit.unwrap_or(if args.json { usize::MAX } else { DEFAULT_TABLE_ROWS });
    let Some(last) = stored.checkpoint.batches.last().filter(|_| limit > 0) else { return Ok(Vec::new()) };
    let Planned { batch, eviction_watermark_ms, .. } = last.planned.clone().unwrap_or_default();
    let state = StoredState {
        checkpoint: &stored.folder,
        files: &stored.checkpoint.state,
        version: StateVersion { batch, attempt: last.attempt, eviction_watermark_ms },
        key_groups: stored.checkpoint.key_groups,
    };
    let mut tables: Vec<StateTable> = Vec::new();
    for operator in &plan.dataflow.operators {
        let is_wanted = |name: &&String| args.operator.as_ref().is_none_or(|wanted| wanted == *name);
        let Some(operator_name) = operator.state.as_ref().map(|state| &state.name).filter(is_wanted) else { continue };
        let before = tables.len();
        tidewheel_executor::inspect(operator, state, &mut |name, rows| {
            let mut table = tables.pop_if(|table| table.name == name).unwrap_or_default();
            let room = limit.saturating_sub(table.num_rows as usize).min(rows.num_rows());
            table.shown.extend((room > 0).then(|| rows.slice(0, room)));
            tables.push(StateTable {
                name: name.to_owned(),
                num_rows: table.num_rows + rows.num_rows() as u64,
                ..table
            });
            Ok(())
        })?;
        if tables.len() == before {
            tables.push(StateTable { name: operator_name.clone(), ..StateTable::default() });
        }
    }
    Ok(tables)
}

fn text(query: &QueryState, session: &Session) -> Result<String> {
    let cell = |value: &Value| match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => printable(text),
        other => other.to_string(),
    };
    let summary = &query.summary;
    let condition = match summary["owner"].as_str() {
        Some(owner) => format!("held by {}", printable(owner)),
        None if summary["drained"] == true => "drained".to_owned(),
        None => "stopped cleanly".to_owned(),
    };
    let mut text = format!("Query {} in {}: {condition}\n", cell(&summary["name"]), cell(&summary["checkpoint"]));
    let lists: [(&str, &[&str]); 3] = [
        ("batches", &["BATCH", "STATE", "TIME", "WATERMARK", "ROWS IN", "ROWS OUT", "OFFSETS"]),
        ("sources", &["SOURCE", "FORMAT", "LAST READ", "OFFSET"]),
        ("watermarks", &["WATERMARK OF", "AT", "LATEST EVENT", "LAST ROWS"]),
    ];
    // Each list's objects have their fields in the order of these headings.
    for (list, headings) in lists {
        let Some(items) = summary[list].as_array().filter(|items| !items.is_empty()) else { continue };
        let rows = items.iter().filter_map(Value::as_object).map(|item| item.values().map(cell).collect());
        text += &format!("\n{}", table(headings, rows));
    }
    for state in &query.operators {
        let mut lines = Vec::new();
        for rows in &state.shown {
            lines.extend(cells(rows, session)?);
        }
        let more = if (lines.len() as u64) < state.num_rows { "; --limit shows more" } else { "" };
        text += &format!("\nState of {}: {}{more}\n", state.name, counted(state.num_rows, "row"));
        if let Some(first) = state.shown.first() {
            text += &table(
                &first.schema_ref().fields().iter().map(|field| field.name().as_str()).collect::<Vec<_>>(),
                lines,
            );
        }
    }
    Ok(text)
}

/// Each value as `CAST(value AS STRING)` gives it.
fn cells(rows: &RecordBatch, session: &Session) -> Result<Vec<Vec<String>>> {
    let as_text = |column| cast_array(column, &types::STRING, CastMode::Legacy, session);
    let columns = rows.columns().iter().map(as_text).collect::<Result<Vec<_>>>()?;
    let cell = |column: &dyn Array, row| {
        if column.is_null(row) { "NULL" } else { column.as_string_view().value(row) }.to_owned()
    };
    Ok((0..rows.num_rows()).map(|row| columns.iter().map(|column| cell(column, row)).collect()).collect())
}
