//! Aggregation over session windows.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, new_null_array};
use arrow::datatypes::{DataType, Field, Fields, Int64Type};
use tidewheel_connectors::CHUNK_ROWS;
use tidewheel_error::Result;
use tidewheel_keys::{KeyCodec, KeyTable, Keys};
use tidewheel_plan::physical::{Aggregate, Emit, OperatorPlan};

use super::Calls;
use super::session_list::{Life, Session, SessionList};
use crate::operators::{Context, Holdings, Operator};
use crate::shuffle::{Block, Pile, key_codec};
use crate::state::{Expiries, REMOVED, StateRows, TableClock, TableSpec, Touched, Writes};
use crate::time::{self, Lifetime};

pub(crate) struct Sessions {
    plan: Aggregate,
    /// The input column that holds a row's own time.
    start: usize,
    codec: KeyCodec,
    lifetime: Lifetime,
    keys: KeyTable,
    list: SessionList,
    /// By session id.
    calls: Calls,
    /// Each id is here once, under the end that its session had when it was put here. One that has grown since is
    /// put back when that comes due, which is cheaper than moving it for every row.
    expiries: Expiries,
    touched: Touched,
    /// The keys and starts of stored sessions that this batch has absorbed.
    removed: (Vec<u32>, Vec<i64>),
    /// Spark gives a session its rows in time order. Where that shows, they wait here to be sorted.
    unsorted: Option<Pile>,
}

impl Sessions {
    pub(crate) fn new(operator: &OperatorPlan, plan: &Aggregate, start: usize) -> Self {
        let (input, calls) = (&operator.inputs[0], Calls::new(&plan.calls));
        Self {
            plan: plan.clone(),
            start,
            codec: key_codec(input),
            lifetime: Lifetime::of(input.time.as_ref()),
            keys: KeyTable::default(),
            list: SessionList::default(),
            unsorted: calls.are_order_sensitive().then(Pile::default),
            calls,
            expiries: Expiries::default(),
            touched: Touched::default(),
            removed: Default::default(),
        }
    }

    /// The session of each row.
    fn place(&mut self, keys: &Keys, starts: &[i64], ends: &[i64]) -> Result<Vec<u32>> {
        let mut ids = Vec::new();
        self.keys.intern(keys, &vec![(); keys.len()], &mut ids, &mut Vec::new())?;
        self.list.prepare(&ids, self.keys.id_limit());
        for ((id, &start), &end) in ids.iter_mut().zip(starts).zip(ends) {
            *id = self.list.add(*id, start, end);
        }
        for id in self.list.started.drain(..) {
            self.expiries.insert(self.lifetime.expiry(self.list.sessions[id as usize].end), id);
        }
        self.calls.grow(self.list.sessions.len());
        Ok(ids)
    }

    fn add(&mut self, block: &Block) -> Result<()> {
        let starts = time::timestamps(&block.columns[self.start])?.values();
        if self.unsorted.is_none() {
            let ids = self.place(&block.keys, starts, &block.times)?;
            return self.update(&ids, &block.columns);
        }
        // What a row absorbs must be merged before the next row of that session is added.
        let mut ids = Vec::new();
        for row in 0..block.len() {
            ids.extend(self.place(&block.keys.take(&[row as u32]), &starts[row..=row], &block.times[row..=row])?);
            if !self.list.absorbed.is_empty() || row + 1 == block.len() {
                let run: Vec<_> =
                    block.columns.iter().map(|column| column.slice(row + 1 - ids.len(), ids.len())).collect();
                self.update(&std::mem::take(&mut ids), &run)?;
            }
        }
        Ok(())
    }

    /// Adds rows to their sessions, and then the sessions that they absorbed.
    fn update(&mut self, ids: &[u32], input: &[ArrayRef]) -> Result<()> {
        self.calls.update(ids, input)?;
        ids.iter().for_each(|&id| self.touched.insert(id));
        if self.list.absorbed.is_empty() {
            return Ok(());
        }
        let mut absorbed = std::mem::take(&mut self.list.absorbed);
        absorbed.sort_by_key(|&id| self.list.sessions[id as usize].start);
        let survivors: Vec<u32> = absorbed.iter().map(|&id| self.list.survivor(id)).collect();
        self.calls.merge(&survivors, &self.calls.state(&absorbed)?)?;
        self.calls.reset(&absorbed);
        let stored = absorbed.iter().map(|&id| self.list.sessions[id as usize]).filter(|session| session.stored);
        self.removed.extend(stored.map(|session| (session.key, session.start)));
        if !self.lifetime.is_bounded() {
            self.list.release(&absorbed);
        }
        Ok(())
    }

    /// The keys, starts and ends of these sessions.
    fn describe(&self, ids: &[u32]) -> (Keys, Vec<i64>, Vec<i64>) {
        let sessions = ids.iter().map(|&id| &self.list.sessions[id as usize]);
        let (keys, starts, ends): (Vec<_>, _, _) =
            sessions.map(|&Session { key, start, end, .. }| (key, start, end)).collect();
        (self.keys.keys(&keys), starts, ends)
    }

    fn state_fields(&self) -> Fields {
        self.calls.state_fields().iter().cloned().chain([Arc::new(Field::new("end", DataType::Int64, true))]).collect()
    }

    fn store(&mut self, touched: &[u32], context: &mut Context<'_>) -> Result<()> {
        let (keys, starts) = std::mem::take(&mut self.removed);
        for (keys, starts) in keys.chunks(CHUNK_ROWS).zip(starts.chunks(CHUNK_ROWS)) {
            let values =
                self.state_fields().iter().map(|field| new_null_array(field.data_type(), keys.len())).collect();
            let (expiries, slots) = (vec![REMOVED; keys.len()], starts.to_vec());
            context.store(0, || Ok(StateRows { keys: self.keys.keys(keys), slots, expiries, values }))?;
        }
        for ids in touched.chunks(CHUNK_ROWS) {
            ids.iter().for_each(|&id| self.list.sessions[id as usize].stored = true);
            context.store(0, || {
                let (keys, slots, ends) = self.describe(ids);
                let expiries = ends.iter().map(|&end| self.lifetime.expiry(end)).collect();
                let mut values = self.calls.state(ids)?;
                values.push(Arc::new(Int64Array::from(ends)));
                Ok(StateRows { keys, slots, expiries, values })
            })?;
        }
        Ok(())
    }

    fn emit(&self, ids: &[u32], context: &mut Context<'_>) -> Result<()> {
        ids.chunks(CHUNK_ROWS).try_for_each(|ids| {
            let (keys, starts, ends) = self.describe(ids);
            let mut output = vec![time::window_column(context.plan.schema.field(0).data_type(), starts, ends)?];
            output.extend(self.codec.decode(keys.iter())?);
            output.extend(self.calls.finish(ids)?);
            context.emit(output, ids.len())
        })
    }

    fn evict(&mut self, context: &mut Context<'_>) -> Result<()> {
        let (lifetime, now) = (self.lifetime, context.clock.eviction_us);
        let (mut closed, mut absorbed, mut idle_keys) = (Vec::new(), Vec::new(), Vec::new());
        let mut due = Touched::default();
        self.expiries.take_due(now).into_iter().for_each(|id| due.insert(id));
        for id in due.take() {
            let Session { end, key, life, .. } = self.list.sessions[id as usize];
            match life {
                Life::Absorbed => absorbed.push(id),
                Life::Open if lifetime.expiry(end) > now => self.expiries.insert(lifetime.expiry(end), id),
                Life::Open | Life::Closed => {
                    if life == Life::Open && self.list.close(key, |end| lifetime.expiry(end) <= now) {
                        idle_keys.push(key);
                    }
                    closed.push(id);
                }
            }
        }
        if self.plan.emit == Emit::Closed {
            self.emit(&closed, context)?;
        }
        context.metrics.rows_removed += closed.len() as u64;
        self.calls.reset(&closed);
        self.keys.remove(&idle_keys);
        self.list.release(&absorbed);
        self.list.release(&closed);
        Ok(())
    }
}

impl Operator for Sessions {
    fn tables(&self, name: &str) -> Vec<TableSpec> {
        vec![TableSpec::new(name.into(), Writes::Replace, TableClock::Watermark, &self.state_fields())]
    }

    fn restore(&mut self, _: usize, rows: StateRows) -> Result<()> {
        let Some((ends, state)) = rows.values.split_last() else { return Ok(()) };
        let ids = self.place(&rows.keys, &rows.slots, ends.as_primitive::<Int64Type>().values())?;
        ids.iter().for_each(|&id| self.list.sessions[id as usize].stored = true);
        self.calls.merge(&ids, state)
    }

    fn push(&mut self, block: Block, _: &mut Context<'_>) -> Result<()> {
        match &mut self.unsorted {
            Some(pile) => pile.push(block),
            None => self.add(&block)?,
        }
        Ok(())
    }

    fn finish(&mut self, context: &mut Context<'_>) -> Result<()> {
        if let Some(block) = self.unsorted.as_mut().map(Pile::take).transpose()?.flatten() {
            let starts = time::timestamps(&block.columns[self.start])?.values();
            let mut order: Vec<u32> = (0..block.len() as u32).collect();
            order.sort_by_key(|&row| starts[row as usize]);
            order.chunks(CHUNK_ROWS).try_for_each(|rows| self.add(&block.take(rows)?))?;
        }
        let is_open = |list: &SessionList, id: u32| list.sessions[id as usize].life == Life::Open;
        let mut touched = self.touched.take();
        touched.retain(|&id| is_open(&self.list, id));
        context.metrics.rows_updated += touched.len() as u64;
        self.store(&touched, context)?;
        if self.plan.emit == Emit::All {
            let open: Vec<u32> = (0..self.list.sessions.len() as u32).filter(|&id| is_open(&self.list, id)).collect();
            self.emit(&open, context)?;
        }
        if !context.keeps_state() {
            *self = Self::new(context.plan, &self.plan, self.start);
        }
        self.evict(context)
    }

    fn holdings(&self) -> Holdings {
        let waiting = self.unsorted.as_ref().map_or(0, Pile::bytes);
        Holdings {
            rows: self.list.open,
            bytes: self.keys.bytes() + self.list.bytes() + self.calls.bytes() + self.expiries.bytes() + waiting,
            next_expiry_us: self.expiries.next(),
            awaiting_watermark: if self.plan.emit == Emit::Closed { self.list.open } else { 0 },
            next_timeout_ms: None,
        }
    }
}
