//! A user's function with state for each key.
//!
//! A key's rows go to the function in one call, so the batch's input is held until the batch ends. The stored
//! table has a row for each key: the state's version and bytes, and the timeout.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, Int64Array, new_empty_array};
use arrow::compute::interleave;
use arrow::datatypes::{DataType, Field, Fields, Int64Type};
use tidewheel_error::Result;
use tidewheel_keys::{KeyCodec, KeyTable, Keys};
use tidewheel_plan::physical::{KeyState, Keyed, KeyedInput, KeyedOutput, KeyedRows, OperatorPlan, Timeout};

use super::{Context, Holdings, Operator};
use crate::memory::column_bytes;
use crate::shuffle::{Block, key_codec};
use crate::state::{REMOVED, StateRows, TableClock, TableSpec, Touched, Writes};
use crate::time::NEVER;

/// How many keys go to the function together.
const KEYS_AT_ONCE: usize = 1024;

/// The cost of an entry in a half-full B-tree of timeouts.
const TIMEOUT_BYTES: usize = 32;

pub(super) struct KeyedState {
    keyed: Keyed,
    codec: KeyCodec,
    keys: KeyTable,
    /// By key id. That of an id with no key is the default.
    states: Vec<KeyState>,
    /// The size of the states' values.
    value_bytes: usize,
    /// Each timeout with its key's id, so that finding those that are due costs only what it finds.
    timeouts: BTreeSet<(i64, u32)>,
    inputs: Vec<Held>,
    /// The keys that this batch has called, and those among them whose state it has changed.
    called: Touched,
    changed: Touched,
}

/// One input's rows of this batch.
#[derive(Default)]
struct Held {
    blocks: Vec<Vec<ArrayRef>>,
    bytes: usize,
    /// A key id, a block and a row in it. Sorted, they are each key's rows in input order.
    rows: Vec<(u32, u32, u32)>,
}

impl Held {
    /// The rows of these ids, which are in order, once `rows` is sorted.
    fn rows_of(&self, ids: &[u32], types: &[DataType]) -> Result<KeyedRows> {
        let mut next = self.rows.partition_point(|row| Some(&row.0) < ids.first());
        let mut picked = Vec::new();
        let counts = ids.iter().map(|&id| {
            let count = self.rows[next..].iter().take_while(|row| row.0 == id).count();
            picked.extend(self.rows[next..next + count].iter().map(|&(_, block, row)| (block as usize, row as usize)));
            next += count;
            count
        });
        let counts = counts.collect();
        if picked.is_empty() {
            return Ok(KeyedRows { columns: types.iter().map(new_empty_array).collect(), counts });
        }
        let column = |index: usize| {
            interleave(&self.blocks.iter().map(|block| block[index].as_ref()).collect::<Vec<_>>(), &picked)
        };
        Ok(KeyedRows { columns: (0..types.len()).map(column).collect::<Result<_, _>>()?, counts })
    }
}

impl KeyedState {
    pub(super) fn new(plan: &OperatorPlan, keyed: &Keyed) -> Self {
        Self {
            keyed: keyed.clone(),
            codec: key_codec(&plan.inputs[0]),
            keys: KeyTable::default(),
            states: Vec::new(),
            value_bytes: 0,
            timeouts: BTreeSet::new(),
            inputs: plan.inputs.iter().map(|_| Held::default()).collect(),
            called: Touched::default(),
            changed: Touched::default(),
        }
    }

    fn intern(&mut self, keys: &Keys) -> Result<Vec<u32>> {
        let mut ids = Vec::new();
        self.keys.intern(keys, &vec![(); keys.len()], &mut ids, &mut Vec::new())?;
        self.states.resize_with(self.keys.id_limit(), KeyState::default);
        Ok(ids)
    }

    fn replace(&mut self, id: u32, new: KeyState) {
        let size = |state: &KeyState| state.value.as_ref().map_or(0, |(_, bytes)| bytes.capacity());
        let old = &mut self.states[id as usize];
        if old.timeout_ms != new.timeout_ms {
            if let Some(time) = old.timeout_ms {
                self.timeouts.remove(&(time, id));
            }
            self.timeouts.extend(new.timeout_ms.map(|time| (time, id)));
        }
        self.value_bytes = self.value_bytes + size(&new) - size(old);
        *old = new;
    }

    /// The ids, in order, of the keys whose timeout the clock is past.
    fn timed_out(&self, context: &Context<'_>) -> Vec<u32> {
        let now_us = match self.keyed.shape.timeout {
            Some(Timeout::EventTime) => context.clock.eviction_us,
            Some(Timeout::BatchTime) => context.clock.eval.batch_time_us,
            None => return Vec::new(),
        };
        let mut ids: Vec<u32> = self.timeouts.range(..(now_us.div_euclid(1000), 0)).map(|&(_, id)| id).collect();
        ids.sort_unstable();
        ids
    }

    fn call(&mut self, ids: &[u32], timed_out: bool, context: &mut Context<'_>) -> Result<()> {
        for ids in ids.chunks(KEYS_AT_ONCE) {
            let inputs = self.inputs.iter().zip(&self.keyed.shape.inputs).map(|(held, types)| held.rows_of(ids, types));
            let KeyedOutput { columns, states } = self.keyed.function.call(KeyedInput {
                keys: self.codec.decode(self.keys.keys(ids).iter())?,
                states: ids.iter().map(|&id| &self.states[id as usize]).collect(),
                inputs: inputs.collect::<Result<_>>()?,
                timed_out,
                batch_time_ms: context.clock.eval.batch_time_us.div_euclid(1000),
                watermark_ms: context.clock.eviction_us.div_euclid(1000),
            })?;
            for (&id, state) in ids.iter().zip(states) {
                self.called.insert(id);
                if state != self.states[id as usize] {
                    self.changed.insert(id);
                    self.replace(id, state);
                }
            }
            let rows = columns[0].len();
            context.emit(columns, rows)?;
        }
        Ok(())
    }

    fn is_forgotten(&self, id: u32) -> bool {
        self.states[id as usize] == KeyState::default()
    }

    fn stored(&self, ids: &[u32]) -> StateRows {
        let states = ids.iter().map(|&id| &self.states[id as usize]);
        let values = states.clone().map(|state| state.value.as_ref());
        StateRows {
            keys: self.keys.keys(ids),
            slots: vec![0; ids.len()],
            expiries: ids.iter().map(|&id| if self.is_forgotten(id) { REMOVED } else { NEVER }).collect(),
            values: vec![
                Arc::new(values.clone().map(|value| value.map(|value| i64::from(value.0))).collect::<Int64Array>()),
                Arc::new(values.map(|value| value.map(|value| &value.1)).collect::<BinaryArray>()),
                Arc::new(states.map(|state| state.timeout_ms).collect::<Int64Array>()),
            ],
        }
    }
}

impl Operator for KeyedState {
    fn tables(&self, name: &str) -> Vec<TableSpec> {
        let columns = [("version", DataType::Int64), ("state", DataType::Binary), ("timeout_ms", DataType::Int64)];
        let columns: Fields = columns.into_iter().map(|(name, data_type)| Field::new(name, data_type, true)).collect();
        vec![TableSpec::new(name.into(), Writes::Replace, TableClock::Batch, &columns)]
    }

    fn restore(&mut self, _: usize, rows: StateRows) -> Result<()> {
        let (versions, timeouts) =
            (rows.values[0].as_primitive::<Int64Type>(), rows.values[2].as_primitive::<Int64Type>());
        for version in versions.iter().flatten().collect::<BTreeSet<_>>() {
            self.keyed.function.check_version(version as u32)?;
        }
        let values = versions.iter().zip(rows.values[1].as_binary::<i32>());
        for ((id, (version, bytes)), timeout_ms) in self.intern(&rows.keys)?.into_iter().zip(values).zip(timeouts) {
            let value = version.zip(bytes).map(|(version, bytes)| (version as u32, bytes.to_vec()));
            self.replace(id, KeyState { value, timeout_ms });
        }
        Ok(())
    }

    fn push(&mut self, block: Block, _: &mut Context<'_>) -> Result<()> {
        let ids = self.intern(&block.keys)?;
        let held = &mut self.inputs[block.input];
        let number = held.blocks.len() as u32;
        held.rows.extend(ids.into_iter().zip(0..).map(|(id, row)| (id, number, row)));
        held.bytes += column_bytes(&block.columns) + block.len() * size_of::<(u32, u32, u32)>();
        held.blocks.push(block.columns);
        Ok(())
    }

    fn finish(&mut self, context: &mut Context<'_>) -> Result<()> {
        let mut visited = Touched::default();
        for held in &mut self.inputs {
            held.rows.sort_unstable();
            held.rows.iter().for_each(|row| visited.insert(row.0));
        }
        if self.keyed.shape.every_key {
            // A key that has timed out gets its visit below.
            let timed_out = self.timed_out(context);
            self.keys.ids().filter(|id| timed_out.binary_search(id).is_err()).for_each(|id| visited.insert(id));
        }
        self.call(&visited.take(), false, context)?;
        self.inputs.fill_with(Held::default);
        self.call(&self.timed_out(context), true, context)?;

        let changed = self.changed.take();
        for ids in changed.chunks(KEYS_AT_ONCE) {
            context.store(0, || Ok(self.stored(ids)))?;
        }
        let removed = changed.iter().filter(|&&id| self.is_forgotten(id)).count();
        context.metrics.rows_updated += (changed.len() - removed) as u64;
        context.metrics.rows_removed += removed as u64;
        let mut forgotten = self.called.take();
        forgotten.retain(|&id| self.is_forgotten(id));
        self.keys.remove(&forgotten);
        Ok(())
    }

    fn holdings(&self) -> Holdings {
        let fires_ms = self.timeouts.first().map(|(time, _)| time.saturating_add(1));
        let next = |clock| fires_ms.filter(|_| self.keyed.shape.timeout == Some(clock));
        let states =
            self.states.capacity() * size_of::<KeyState>() + self.value_bytes + self.timeouts.len() * TIMEOUT_BYTES;
        let by_watermark = next(Timeout::EventTime);
        Holdings {
            rows: self.keys.len(),
            bytes: self.keys.bytes() + states + self.inputs.iter().map(|held| held.bytes).sum::<usize>(),
            next_expiry_us: by_watermark.map(|time| time.saturating_mul(1000)),
            awaiting_watermark: by_watermark.map_or(0, |_| self.timeouts.len()),
            next_timeout_ms: next(Timeout::BatchTime),
        }
    }
}
