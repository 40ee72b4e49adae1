//! Joins: a lookup in static data, or an operator that both sides are shuffled to.

use std::sync::Arc;

use tidewheel_error::Result;
use tidewheel_functions::Expr;

use super::Lowering;
use super::flow::{Flow, place};
use super::operator::{Input, State};
use crate::describe;
use crate::logical::expression::columns_of;
use crate::logical::{ColumnId, Columns, Join, Plan};
use crate::physical::{self, InputTime, JoinKind, JoinSide, LookupJoin, OperatorKind, StageOutput, Step};
use crate::signature::OperatorSignature;
use crate::streaming::join::{JoinParts, kind_name};

impl Lowering<'_> {
    pub(super) fn join(&mut self, plan: &Plan, join: &Join) -> Result<Flow> {
        let parts = JoinParts::of(plan, join);
        // A lookup's side is computed once, so one that reads the batch's time is joined afresh in each batch.
        let mut static_nodes = plan.inputs.iter().filter(|input| !input.streams).flat_map(Plan::nodes);
        if static_nodes.any(|plan| plan.node.expressions().into_iter().any(Expr::uses_batch_time)) {
            return self.shuffled_join(plan, join, parts);
        }
        match (plan.inputs[0].streams, plan.inputs[1].streams, join.kind) {
            (true, false, JoinKind::Right | JoinKind::Full) => self.shuffled_join(plan, join, parts),
            (true, false, kind) => self.lookup(plan, join, &parts, 0, kind),
            (false, true, JoinKind::Inner) => self.lookup(plan, join, &parts, 1, JoinKind::Inner),
            (false, true, JoinKind::Right) => self.lookup(plan, join, &parts, 1, JoinKind::Left),
            _ => self.shuffled_join(plan, join, parts),
        }
    }

    fn lookup(&mut self, plan: &Plan, join: &Join, parts: &JoinParts, stream: usize, kind: JoinKind) -> Result<Flow> {
        let mut flow = self.flow(&plan.inputs[stream])?;
        self.narrow(&mut flow, &plan.inputs[stream]);

        let around = std::mem::take(&mut self.dataflow);
        let mut table_flow = self.flow(&plan.inputs[1 - stream])?;
        self.narrow(&mut table_flow, &plan.inputs[1 - stream]);
        let table_layout = table_flow.layout.clone();
        table_flow.close(StageOutput::Result, &mut self.dataflow);
        let table = std::mem::replace(&mut self.dataflow, around);

        let keys = parts.keys.iter().map(|key| flow.place(&key.sides[stream])).collect();
        let condition = self.condition(&parts.rest, &[flow.layout.as_slice(), &table_layout].concat())?;
        flow.layout = joined_layout(join, &flow.layout, &table_layout);
        flow.add(Step::Lookup(Arc::new(LookupJoin {
            kind,
            table,
            table_schema: self.schema(&table_layout),
            keys,
            table_keys: parts.keys.iter().map(|key| place(&key.sides[1 - stream], &table_layout)).collect(),
            null_safe: parts.keys.iter().map(|key| key.null_safe).collect(),
            condition,
            schema: self.schema(&flow.layout),
        })));
        Ok(flow)
    }

    fn condition(&self, conjuncts: &[Expr], layout: &[ColumnId]) -> Result<Option<Expr>> {
        if conjuncts.is_empty() { Ok(None) } else { Ok(Some(place(&self.context.connect("and", conjuncts)?, layout))) }
    }

    fn shuffled_join(&mut self, plan: &Plan, join: &Join, mut parts: JoinParts) -> Result<Flow> {
        let flows = [self.flow(&plan.inputs[0])?, self.flow(&plan.inputs[1])?];
        parts.keys.sort_by_cached_key(|key| key.sides.each_ref().map(|side| self.meanings.of(side)));
        let keeps_state = plan.is_stream_join();
        if keeps_state && parts.keys.is_empty() {
            return Err(plan.refuse(
                "a join of two streams needs an equality between them, or every row would be compared with every other \
                 in one place; add one, such as `ON l.id = r.id` or equal windows",
            ));
        }

        // Each side stores only what is emitted or tested. The keys and the time travel apart.
        let carried: Columns = columns_of(&parts.rest).union(&plan.output).copied().collect();
        let (mut inputs, mut layouts, mut sides) = (Vec::new(), Vec::new(), <[JoinSide; 2]>::default());
        for (side, flow) in flows.into_iter().enumerate() {
            let layout: Vec<_> = flow.layout.iter().copied().filter(|column| carried.contains(column)).collect();
            let own: Vec<_> =
                parts.rest.iter().filter(|conjunct| is_own(&parts, conjunct) == Some(side)).cloned().collect();
            sides[side].filter = self.condition(&own, &layout)?;
            inputs.push(Input {
                flow,
                keys: parts.keys.iter().map(|key| key.sides[side].clone()).collect(),
                time: if keeps_state { self.join_time(plan, &parts, side)? } else { None },
                columns: layout.iter().map(|&column| self.context.column(column)).collect(),
            });
            layouts.push(layout);
        }
        let shared: Vec<_> = parts.rest.iter().filter(|conjunct| is_own(&parts, conjunct).is_none()).cloned().collect();
        let condition = self.condition(&shared, &layouts.concat())?;
        let null_safe = parts.keys.iter().map(|key| key.null_safe).collect();
        let kind = OperatorKind::Join(physical::Join { kind: join.kind, null_safe, condition, sides });

        let expiries = [0, 1].map(|side| inputs[side].time.as_ref().and_then(|time| time.expires_after_us));
        self.evicts_by_watermark |= expiries.iter().any(Option::is_some);
        let state = keeps_state.then(|| join_state(join.kind, expiries));
        let mut flow = self.operator(plan, kind, inputs, joined_layout(join, &layouts[0], &layouts[1]), state)?;
        // A row may come out as late as the moment at which it is evicted.
        flow.upstream.hold_back_ms += expiries.into_iter().flatten().fold(0, i64::max) / 1000;
        if plan.inputs.iter().all(|input| input.streams) {
            for &column in &layouts[1] {
                self.meanings.set(column, format!("right.{}", self.meanings.of_column(column)));
            }
        }
        Ok(flow)
    }

    fn join_time(&self, plan: &Plan, parts: &JoinParts, side: usize) -> Result<Option<InputTime>> {
        let context = self.context;
        // As in Spark, an event time makes rows late only if the join or what follows it uses that column.
        let event_time = self.event_time(plan.inputs[side].output.iter().copied());
        let range = parts.range(side, context).filter(|range| context.is_event_time(range.time));
        let (time, expires_after_us) = match (parts.time_key(context), range, event_time) {
            (Some(key), ..) => (key.sides[side].clone(), Some(0)),
            (None, Some(range), _) => (context.column(range.time), Some(range.expires_after_ms * 1000)),
            (None, None, Some(time)) => (context.column(time), None),
            (None, None, None) => return Ok(None),
        };
        Ok(Some(InputTime {
            time: context.time_of(time)?,
            drops_late: event_time.is_some(),
            expires_after_us,
            null_expires: false,
        }))
    }
}

/// The side that a conjunct can be tested on before any pair is made.
fn is_own(parts: &JoinParts, conjunct: &Expr) -> Option<usize> {
    parts.side_of(conjunct).filter(|_| conjunct.is_deterministic())
}

fn joined_layout(join: &Join, left: &[ColumnId], right: &[ColumnId]) -> Vec<ColumnId> {
    match join.kind {
        JoinKind::Semi | JoinKind::Anti | JoinKind::Mark => [left, join.mark.as_slice()].concat(),
        _ => [left, right].concat(),
    }
}

fn join_state(kind: JoinKind, expiries: [Option<i64>; 2]) -> State {
    let when = |after: i64| match after {
        0 => "reaches its time".to_owned(),
        1.. => format!("is {} past its time", describe::duration(after)),
        _ => format!("is {} short of its time", describe::duration(-after)),
    };
    let unmatched =
        if matches!(kind, JoinKind::Inner | JoinKind::Semi) { "" } else { ", and an unmatched one may never come out" };
    let bound = match expiries {
        [Some(left), Some(right)] => {
            Ok(format!("a left row goes when the watermark {}, and a right row when it {}", when(left), when(right)))
        }
        _ => Err(format!(
            "{} rows are kept for ever{unmatched}; give both sides a watermark, and bound each one's time by the other's, as \
             in `r.ts BETWEEN l.ts AND l.ts + INTERVAL 1 HOUR`",
            match expiries {
                [None, None] => "both sides'",
                [None, _] => "the left side's",
                _ => "the right side's",
            }
        )),
    };
    let signature = OperatorSignature { kind: format!("{} join", kind_name(kind)), ..OperatorSignature::default() };
    State { name: "join", progress_name: "symmetricHashJoin", bound, stores_rows: true, signature }
}
