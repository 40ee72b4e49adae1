//! The join of two shuffled inputs.
//!
//! Each row is matched against the rows that the other side holds, and then joins its own side's, so a pair is
//! found once: when its second row arrives. What an outer join owes for an unmatched row is settled when the row
//! is evicted. A join over one batch is the same join, evicting everything at the end.

mod condition;
mod payload;
mod side;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Field};
use tidewheel_connectors::CHUNK_ROWS;
use tidewheel_error::{Error, Result};
use tidewheel_keys::{KeyTable, Keys};
use tidewheel_plan::physical::{Join, JoinKind, OperatorPlan};

pub(crate) use self::condition::{Condition, matchable};
use self::side::Side;
use super::{Context, Holdings, Operator};
use crate::columns;
use crate::shuffle::Block;
use crate::state::{StateRows, TableClock, TableSpec, Writes};

const LEFT: usize = 0;
const RIGHT: usize = 1;

pub(super) struct SymmetricJoin {
    plan: Join,
    condition: Condition,
    /// Shared by both sides, so one probe finds a row's matches and its place. A key goes with its last row.
    keys: KeyTable,
    sides: [Side; 2],
}

/// Whether the join emits this side's rows that find no match.
fn preserves(kind: JoinKind, side: usize) -> bool {
    match kind {
        JoinKind::Inner | JoinKind::Semi => false,
        JoinKind::Left | JoinKind::Anti | JoinKind::Mark => side == LEFT,
        JoinKind::Right => side == RIGHT,
        JoinKind::Full => true,
    }
}

/// Whether the join emits pairs, as opposed to left rows.
pub(crate) fn emits_pairs(kind: JoinKind) -> bool {
    !matches!(kind, JoinKind::Semi | JoinKind::Anti | JoinKind::Mark)
}

impl SymmetricJoin {
    pub(super) fn new(operator: &OperatorPlan, plan: &Join) -> Self {
        let tracks_matches = |side| preserves(plan.kind, side) || (plan.kind == JoinKind::Semi && side == LEFT);
        let [left, right] = [LEFT, RIGHT].map(|side| &operator.inputs[side]);
        Self {
            plan: plan.clone(),
            condition: Condition::new(plan.condition.clone(), left.schema.fields(), right.schema.fields()),
            keys: KeyTable::default(),
            sides: [Side::new(left, tracks_matches(LEFT)), Side::new(right, tracks_matches(RIGHT))],
        }
    }

    fn key_ids(&mut self, keys: &Keys) -> Result<Vec<u32>> {
        let mut ids = Vec::new();
        self.keys.intern(keys, &vec![(); keys.len()], &mut ids, &mut Vec::new())?;
        self.sides.iter_mut().for_each(|side| side.grow(self.keys.id_limit()));
        Ok(ids)
    }

    /// Matches a block's rows against the other side, and says which found a match.
    fn probe(
        &mut self,
        block: &Block,
        keys: &[u32],
        can_match: &BooleanBuffer,
        context: &mut Context<'_>,
    ) -> Result<Vec<bool>> {
        let other = 1 - block.input;
        let once = !emits_pairs(self.plan.kind);
        let mut matched = vec![false; block.len()];
        let (mut rows, mut partners) = (Vec::new(), Vec::new());
        for row in can_match.set_indices() {
            let mut next = self.sides[other].first(keys[row]);
            while let Some(partner) = next {
                next = self.sides[other].next(partner);
                if once && other == LEFT && self.sides[LEFT].is_matched(partner) {
                    continue;
                }
                rows.push(row as u32);
                partners.push(partner);
                if rows.len() == CHUNK_ROWS {
                    self.settle(
                        block,
                        &std::mem::take(&mut rows),
                        &std::mem::take(&mut partners),
                        &mut matched,
                        context,
                    )?;
                }
                if once && other == RIGHT && (matched[row] || self.plan.condition.is_none()) {
                    break;
                }
            }
        }
        if !rows.is_empty() {
            self.settle(block, &rows, &partners, &mut matched, context)?;
        }
        Ok(matched)
    }

    /// Tests pairs with equal keys against the rest of the condition, and emits those that pass.
    fn settle(
        &mut self,
        block: &Block,
        rows: &[u32],
        partners: &[u32],
        matched: &mut [bool],
        context: &mut Context<'_>,
    ) -> Result<()> {
        let other = 1 - block.input;
        let mut halves = [columns::take(&block.columns, rows)?, self.sides[other].columns(partners)?];
        halves.swap(0, block.input);
        let (pairs, passed) = self.condition.test(halves.concat(), rows.len(), &context.clock.eval)?;
        let mut newly_matched = Vec::new();
        for pair in passed.set_indices() {
            matched[rows[pair] as usize] = true;
            newly_matched.extend(self.sides[other].mark_matched(partners[pair]).then_some(partners[pair]));
        }
        if emits_pairs(self.plan.kind) {
            let pairs = columns::filter(&pairs, passed)?;
            context.emit(pairs.columns().to_vec(), pairs.num_rows())?;
        } else if self.plan.kind == JoinKind::Semi && other == LEFT {
            context.emit(self.sides[LEFT].columns(&newly_matched)?, newly_matched.len())?;
        }
        Ok(())
    }

    /// Emits rows of a preserved side that will find no further match.
    fn emit_alone(
        &self,
        side: usize,
        own: Vec<ArrayRef>,
        matched: BooleanBuffer,
        context: &mut Context<'_>,
    ) -> Result<()> {
        let rows = matched.len();
        let rest = match self.plan.kind {
            JoinKind::Mark => vec![Arc::new(BooleanArray::new(matched, None)) as ArrayRef],
            JoinKind::Anti => Vec::new(),
            _ => self.sides[1 - side]
                .schema
                .fields()
                .iter()
                .map(|field| new_null_array(field.data_type(), rows))
                .collect(),
        };
        context.emit(if side == LEFT { [own, rest] } else { [rest, own] }.concat(), rows)
    }

    fn store_changed(&mut self, index: usize, context: &mut Context<'_>) -> Result<()> {
        let changed = self.sides[index].take_changed();
        let side = &self.sides[index];
        changed.chunks(CHUNK_ROWS).try_for_each(|ids| {
            context.store(index, || {
                let (keys, slots, expiries) = side.identities(ids);
                let mut values = side.columns(ids)?;
                values.push(Arc::new(BooleanArray::new(side.matched(ids), None)));
                Ok(StateRows { keys: self.keys.keys(&keys), slots, expiries, values })
            })
        })
    }

    fn evict(&mut self, index: usize, context: &mut Context<'_>) -> Result<()> {
        let side = &mut self.sides[index];
        let due = if context.keeps_state() { side.expiries.take_due(context.clock.eviction_us) } else { side.ids() };
        if preserves(self.plan.kind, index) {
            let side = &self.sides[index];
            let owed = due.iter().filter(|&&id| self.plan.kind == JoinKind::Mark || !side.is_matched(id));
            for ids in owed.copied().collect::<Vec<_>>().chunks(CHUNK_ROWS) {
                self.emit_alone(index, side.columns(ids)?, side.matched(ids), context)?;
            }
        }
        context.metrics.rows_removed += due.len() as u64;
        let mut emptied = self.sides[index].remove(&due)?;
        emptied.retain(|&key| self.sides[1 - index].first(key).is_none());
        self.keys.remove(&emptied);
        Ok(())
    }
}

impl Operator for SymmetricJoin {
    fn tables(&self, name: &str) -> Vec<TableSpec> {
        let table = |(side, suffix): (&Side, &str)| {
            // A side that tracks matches stores a row again when it is first matched.
            let writes = if side.tracks_matches { Writes::Replace } else { Writes::Insert };
            let matched = side.tracks_matches.then(|| Arc::new(Field::new("#matched", DataType::Boolean, true)));
            let values = side.schema.fields().iter().cloned().chain(matched).collect();
            TableSpec::new(format!("{name}-{suffix}"), writes, TableClock::Watermark, &values)
        };
        self.sides.iter().zip(["left", "right"]).map(table).collect()
    }

    fn restore(&mut self, table: usize, mut rows: StateRows) -> Result<()> {
        let keys = self.key_ids(&rows.keys)?;
        let side = &mut self.sides[table];
        let matched = rows.values.pop_if(|_| side.tracks_matches);
        let matched: Vec<bool> =
            matched.map(|column| column.as_boolean().values().iter().collect()).unwrap_or_default();
        side.restore(&keys, &rows.expiries, rows.values, &rows.slots, &matched)
    }

    fn push(&mut self, mut block: Block, context: &mut Context<'_>) -> Result<()> {
        let (index, kind) = (block.input, self.plan.kind);
        let can_match =
            block.columns.pop().ok_or_else(|| Error::internal("a join's input has no column of matchable keys"))?;
        let mut can_match = columns::truth(&can_match);
        let mut kept = if preserves(kind, index) { BooleanBuffer::new_set(block.len()) } else { can_match.clone() };
        if let Some(filter) = &self.plan.sides[index].filter {
            let input = columns::batch(&self.sides[index].schema, block.columns.clone(), block.len())?;
            let passed = columns::truth(&filter.evaluate(&input, &context.clock.eval)?);
            if preserves(kind, index) {
                let failed = columns::positions(&!&passed);
                self.emit_alone(
                    index,
                    columns::take(&block.columns, &failed)?,
                    BooleanBuffer::new_unset(failed.len()),
                    context,
                )?;
            }
            kept = &kept & &passed;
        }
        if kept.count_set_bits() < block.len() {
            let rows = columns::positions(&kept);
            can_match = rows.iter().map(|&row| can_match.value(row as usize)).collect();
            block = block.take(&rows)?;
        }

        let mut keys = self.key_ids(&block.keys)?;
        let mut matched = self.probe(&block, &keys, &can_match, context)?;
        if kind == JoinKind::Semi && index == LEFT {
            // A left row that has come out has nothing more to wait for. Its key stays, as its match has it.
            let (done, waiting): (Vec<u32>, Vec<u32>) = (0..block.len() as u32).partition(|&row| matched[row as usize]);
            context.emit(columns::take(&block.columns, &done)?, done.len())?;
            (keys, matched) = (columns::pick(&keys, &waiting), vec![false; waiting.len()]);
            block = block.keep(&waiting)?;
        }

        let side = &mut self.sides[index];
        let expiries: Vec<i64> = block.times.iter().map(|&time| side.lifetime.expiry(time)).collect();
        context.metrics.rows_updated += block.len() as u64;
        let values = side.insert(&keys, &expiries, block.columns, &matched, context.clock.batch)?;
        if side.tracks_matches {
            return Ok(());
        }
        context.store(index, || Ok(StateRows { keys: block.keys, slots: Vec::new(), expiries, values }))
    }

    fn finish(&mut self, context: &mut Context<'_>) -> Result<()> {
        for index in [LEFT, RIGHT] {
            self.store_changed(index, context)?;
            self.evict(index, context)?;
        }
        if !context.keeps_state() {
            *self = Self::new(context.plan, &self.plan);
        }
        Ok(())
    }

    fn holdings(&self) -> Holdings {
        let [left, right] = &self.sides;
        let unmatched = |index: usize| if preserves(self.plan.kind, index) { self.sides[index].unmatched } else { 0 };
        Holdings {
            rows: left.len() + right.len(),
            bytes: self.keys.bytes() + left.bytes() + right.bytes(),
            next_expiry_us: left.expiries.next().into_iter().chain(right.expiries.next()).min(),
            awaiting_watermark: unmatched(LEFT) + unmatched(RIGHT),
            next_timeout_ms: None,
        }
    }
}
