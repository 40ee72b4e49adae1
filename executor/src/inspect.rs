//! Reading an operator's stored state as rows for people.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, TimestampMicrosecondArray};
use arrow::datatypes::{Field, Int64Type, Schema};
use tidewheel_checkpoint::state;
use tidewheel_error::Result;
use tidewheel_functions::types;
use tidewheel_plan::physical::{Grouping, OperatorKind, OperatorPlan};
use tidewheel_proto::{StateFile, StateVersion};
use tidewheel_storage::Location;

use crate::memory::MemoryPool;
use crate::operators::aggregate::Calls;
use crate::shuffle::key_codec;
use crate::state::{Reading, StateRows, TableClock, TableSpec, for_live_rows};
use crate::time::{self, Clock, NEVER};
use crate::{columns, operators};

/// A query's committed state.
#[derive(Clone, Copy, Debug)]
pub struct StoredState<'a> {
    /// The query's part of the checkpoint.
    pub checkpoint: &'a Location,
    /// Its state files, oldest first.
    pub files: &'a [StateFile],
    /// The batch that committed them.
    pub version: StateVersion,
    /// How many key groups the checkpoint has.
    pub key_groups: u32,
}

/// Gives `visit` an operator's state rows, each time with the name of their table. It writes nothing.
///
/// A row is its window if it has one, its keys, what the operator holds for them (for an aggregate, the results so far),
/// and `evicted_at`: the operator's watermark at which it goes.
pub fn inspect(
    operator: &OperatorPlan,
    stored: StoredState<'_>,
    visit: &mut dyn FnMut(&str, RecordBatch) -> Result<()>,
) -> Result<()> {
    let StoredState { checkpoint, files, version, key_groups } = stored;
    let Some(plan) = &operator.state else { return Ok(()) };
    for spec in &operators::create(operator, false).tables(&plan.name) {
        let files: Vec<_> = files.iter().filter(|file| file.table == spec.name).cloned().collect();
        let now = spec.clock.read(&Clock::of_version(&version, operator.hold_back_ms));
        let reading =
            Reading { folder: &state::folder(checkpoint), spec, files: &files, key_groups, now, keep_removed: false };
        for_live_rows(&reading, MemoryPool::new(None).share(""), |rows| {
            visit(&spec.name, present(operator, spec, rows)?)
        })?;
    }
    Ok(())
}

fn present(operator: &OperatorPlan, spec: &TableSpec, rows: StateRows) -> Result<RecordBatch> {
    let (input, count) = (&operator.inputs[0], rows.len());
    let key_names = input.key_schema.fields().iter().map(|field| field.name().clone());
    let mut named: Vec<(String, ArrayRef)> = key_names.zip(key_codec(input).decode(rows.keys.iter())?).collect();
    if let OperatorKind::Aggregate(aggregate) = &operator.kind {
        let ends = match (aggregate.grouping, rows.values.last()) {
            (Grouping::Window(window), _) => {
                Some(rows.slots.iter().map(|start| start.saturating_add(window.length_us)).collect())
            }
            (Grouping::Session { .. }, Some(ends)) => Some(ends.as_primitive::<Int64Type>().values().to_vec()),
            _ => None,
        };
        if let Some(ends) = ends {
            named.insert(0, ("window".into(), time::window_column(&types::window(), rows.slots.clone(), ends)?));
        }
        let (mut calls, groups): (_, Vec<u32>) = (Calls::new(&aggregate.calls), (0..count as u32).collect());
        calls.grow(count);
        calls.merge(&groups, &rows.values)?;
        named.extend(aggregate.calls.iter().map(|call| call.name.clone()).zip(calls.finish(&groups)?));
    } else {
        let values: Vec<_> =
            spec.value_names().map(|name| name.trim_start_matches('#').to_owned()).zip(rows.values).collect();
        named.retain(|(key, _)| values.iter().all(|(name, _)| name != key));
        named.extend(values);
    }
    let expiries = rows.expiries.iter().map(|&expiry| Some(expiry).filter(|&expiry| expiry != NEVER));
    named.push(match spec.clock {
        TableClock::Watermark => (
            "evicted_at".into(),
            Arc::new(expiries.collect::<TimestampMicrosecondArray>().with_data_type(types::timestamp())),
        ),
        TableClock::Batch => ("evicted_after_batch".into(), Arc::new(expiries.collect::<Int64Array>())),
    });
    let fields: Vec<_> =
        named.iter().map(|(name, column)| Field::new(name, column.data_type().clone(), true)).collect();
    columns::batch(&Arc::new(Schema::new(fields)), named.into_iter().map(|(_, column)| column).collect(), count)
}
