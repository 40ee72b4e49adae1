//! Aggregation by key, alone or with windows of time or of batches.

use arrow::array::ArrayRef;
use tidewheel_connectors::CHUNK_ROWS;
use tidewheel_error::Result;
use tidewheel_keys::{KeyCodec, Keys};
use tidewheel_plan::physical::{Aggregate, Emit, Grouping, OperatorPlan};

use super::groups::Groups;
use crate::columns;
use crate::memory::Share;
use crate::operators::{Context, Holdings, Operator, batch_window};
use crate::shuffle::{Block, key_codec};
use crate::state::{Expiries, StateRows, TableClock, TableSpec, Touched, Writes};
use crate::time::{self, Lifetime, NO_TIME};

/// Where a pane falls in more windows than this, a batch's panes are merged before they are fanned out.
const DIRECT_FAN_OUT: i64 = 2;

pub(crate) struct Aggregation {
    plan: Aggregate,
    codec: KeyCodec,
    drops_late: bool,
    /// An aggregate with no key has its one row even with no input.
    is_global: bool,
    panes: Option<Groups>,
    state: State,
}

/// The groups that outlive a batch.
struct State {
    grouping: Grouping,
    lifetime: Lifetime,
    groups: Groups,
    expiries: Expiries,
    touched: Touched,
}

impl State {
    fn expiry(&self, slot: i64) -> i64 {
        match self.grouping {
            Grouping::Window(spec) => self.lifetime.expiry(slot.saturating_add(spec.length_us)),
            Grouping::Batches(window) => batch_window::last_use(window, slot),
            _ => self.lifetime.expiry(slot),
        }
    }

    fn clock(&self) -> TableClock {
        if matches!(self.grouping, Grouping::Batches(_)) { TableClock::Batch } else { TableClock::Watermark }
    }

    fn bytes(&self) -> usize {
        self.groups.bytes() + self.expiries.bytes()
    }

    fn restore(&mut self, block: &Block) -> Result<()> {
        self.groups.add(block)?;
        for &row in &self.groups.firsts {
            self.expiries.insert(self.expiry(block.times[row as usize]), self.groups.ids[row as usize]);
        }
        Ok(())
    }

    /// Adds rows whose times are their groups' own.
    fn add(&mut self, block: &Block) -> Result<()> {
        self.restore(block)?;
        self.groups.ids.iter().for_each(|&id| self.touched.insert(id));
        Ok(())
    }

    /// Adds rows to each of their panes' windows that ends after `closed`.
    fn fan_out(&mut self, block: &Block, closed: i64, memory: &mut Share) -> Result<()> {
        match self.grouping {
            Grouping::Window(spec) if spec.length_us != spec.slide_us => {
                time::for_windows(spec, &block.times, closed, |rows, starts| {
                    let (keys, columns) = (block.keys.take(rows), columns::take(&block.columns, rows)?);
                    self.add(&Block { keys, times: starts.to_vec(), columns, ..*block })?;
                    memory.set(self.bytes())
                })
            }
            _ => self.add(block),
        }
    }
}

impl Aggregation {
    pub(crate) fn new(operator: &OperatorPlan, plan: &Aggregate, owns_empty_key: bool) -> Self {
        let input = &operator.inputs[0];
        let groups = Groups::new(&plan.calls);
        let wide = matches!(plan.grouping, Grouping::Window(spec) if spec.length_us / DIRECT_FAN_OUT > spec.slide_us);
        Self {
            plan: plan.clone(),
            codec: key_codec(input),
            drops_late: input.time.as_ref().is_some_and(|time| time.drops_late),
            is_global: owns_empty_key && input.keys.is_empty() && !matches!(plan.grouping, Grouping::Window(_)),
            panes: (wide && !groups.calls.are_order_sensitive()).then(|| Groups::new(&plan.calls)),
            state: State {
                grouping: plan.grouping,
                lifetime: Lifetime::of(input.time.as_ref()),
                groups,
                expiries: Expiries::default(),
                touched: Touched::default(),
            },
        }
    }

    fn closed(&self, context: &Context<'_>) -> i64 {
        if self.drops_late { context.clock.late_us } else { NO_TIME }
    }

    /// Makes sure that a global aggregate has its group.
    fn ensure_group(is_global: bool, groups: &mut Groups) -> Result<Option<u32>> {
        if !is_global {
            return Ok(None);
        }
        groups.table.intern(&Keys::empty(1), &[0], &mut groups.ids, &mut groups.firsts)?;
        groups.calls.grow(groups.table.id_limit());
        Ok(Some(groups.ids[0]))
    }

    fn emit(&self, groups: &Groups, ids: &[u32], context: &mut Context<'_>) -> Result<()> {
        for ids in ids.chunks(CHUNK_ROWS) {
            let mut output: Vec<ArrayRef> = Vec::new();
            if let Grouping::Window(spec) = self.plan.grouping {
                let starts: Vec<i64> = ids.iter().map(|&id| groups.table.slot(id)).collect();
                let ends = starts.iter().map(|start| start.saturating_add(spec.length_us)).collect();
                output.push(time::window_column(context.plan.schema.field(0).data_type(), starts, ends)?);
            }
            output.extend(self.codec.decode(groups.table.keys(ids).iter())?);
            output.extend(groups.calls.finish(ids)?);
            context.emit(output, ids.len())?;
        }
        Ok(())
    }

    /// Emits each key's partial results of the recent batches, merged oldest first.
    fn emit_recent_batches(&self, context: &mut Context<'_>) -> Result<()> {
        let kept = &self.state.groups;
        let mut ids: Vec<u32> = kept.table.ids().collect();
        ids.sort_by_key(|&id| kept.table.slot(id));
        let mut merged = Groups::new(&self.plan.calls);
        for ids in ids.chunks(CHUNK_ROWS) {
            merged.add(&Block { times: vec![0; ids.len()], ..kept.partials(ids)? })?;
        }
        Self::ensure_group(self.is_global, &mut merged)?;
        self.emit(&merged, &merged.table.ids().collect::<Vec<_>>(), context)
    }
}

impl Operator for Aggregation {
    fn tables(&self, name: &str) -> Vec<TableSpec> {
        vec![TableSpec::new(name.into(), Writes::Replace, self.state.clock(), &self.state.groups.calls.state_fields())]
    }

    fn restore(&mut self, _: usize, rows: StateRows) -> Result<()> {
        self.state.restore(&Block { input: 0, partial: true, keys: rows.keys, times: rows.slots, columns: rows.values })
    }

    fn push(&mut self, block: Block, context: &mut Context<'_>) -> Result<()> {
        let closed = self.closed(context);
        match &mut self.panes {
            Some(panes) => panes.add(&block),
            None => self.state.fan_out(&block, closed, context.memory),
        }
    }

    fn finish(&mut self, context: &mut Context<'_>) -> Result<()> {
        let closed = self.closed(context);
        if let Some(panes) = &mut self.panes {
            panes.drain(|block| self.state.fan_out(&block, closed, context.memory))?;
        }
        if self.plan.grouping == Grouping::Keys
            && let Some(id) = Self::ensure_group(self.is_global, &mut self.state.groups)?
        {
            self.state.touched.insert(id);
        }
        let touched = self.state.touched.take();
        let due = self.state.expiries.take_due(self.state.clock().read(&context.clock));
        let state = &self.state;
        for ids in touched.chunks(CHUNK_ROWS) {
            context.store(0, || {
                let Block { keys, times, columns, .. } = state.groups.partials(ids)?;
                let expiries = times.iter().map(|&slot| state.expiry(slot)).collect();
                Ok(StateRows { keys, slots: times, expiries, values: columns })
            })?;
        }
        match (self.plan.grouping, self.plan.emit) {
            (Grouping::Batches(window), _) if !batch_window::fires(window, context.clock.batch) => {}
            (Grouping::Batches(_), _) => self.emit_recent_batches(context)?,
            (_, Emit::Closed) => self.emit(&state.groups, &due, context)?,
            (_, Emit::Touched) => self.emit(&state.groups, &touched, context)?,
            (_, Emit::All) => self.emit(&state.groups, &state.groups.table.ids().collect::<Vec<_>>(), context)?,
        }
        context.metrics.rows_updated += touched.len() as u64;
        context.metrics.rows_removed += due.len() as u64;
        self.state.groups.table.remove(&due);
        self.state.groups.calls.reset(&due);
        if !context.keeps_state() {
            *self = Self::new(context.plan, &self.plan, self.is_global);
        }
        Ok(())
    }

    fn holdings(&self) -> Holdings {
        let State { groups, expiries, .. } = &self.state;
        let by_watermark = self.state.clock() == TableClock::Watermark;
        Holdings {
            rows: groups.table.len(),
            bytes: self.state.bytes() + self.panes.as_ref().map_or(0, Groups::bytes),
            next_expiry_us: expiries.next().filter(|_| by_watermark),
            awaiting_watermark: if by_watermark && self.plan.emit == Emit::Closed { groups.table.len() } else { 0 },
            next_timeout_ms: None,
        }
    }
}
