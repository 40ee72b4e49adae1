//! The operators that pass whole rows on: deduplication, limits, sorts, `OVER`, repartitioning and batch windows.

use tidewheel_error::Result;
use tidewheel_functions::Expr;
use tidewheel_job::OutputMode;

use super::flow::{Flow, UNNAMED};
use super::operator::State;
use super::{Lowering, number};
use crate::logical::{Analytic, ColumnId, Node, Order, Plan};
use crate::physical::{self, BatchWindow, InputTime, OperatorKind, SortKey};
use crate::signature::OperatorSignature;
use crate::{describe, streaming};

impl Lowering<'_> {
    pub(super) fn deduplicate(&mut self, plan: &Plan, keys: &[ColumnId], within: Option<ColumnId>) -> Result<Flow> {
        let context = self.context;
        let (mut input, layout) = self.plain_input(plan)?;
        input.keys = self.in_stored_order(keys).into_iter().map(|key| context.column(key)).collect();
        if !plan.spans_batches() {
            return self.operator(plan, OperatorKind::Deduplicate, vec![input], layout, None);
        }
        self.evicts_by_watermark |= input.flow.upstream.has_watermark;
        let time_key = self.event_time(keys.iter().copied());
        let expires_after_us = match within.and_then(|time| context.role(time).watermark) {
            Some(watermark) => Some(context.watermarks[watermark].delay_ms * 1000),
            None => time_key.map(|_| 0),
        };
        // As in Spark, a time that is not in the key makes rows late only if the query goes on to use it.
        let time = within.or(time_key).or_else(|| self.event_time(layout.iter().copied()));
        let value = time.map(|time| context.time_of(context.column(time))).transpose()?;
        input.time =
            value.map(|time| InputTime { time, drops_late: true, expires_after_us, null_expires: within.is_some() });
        let bound = match (time, expires_after_us) {
            (Some(time), Some(0)) => Ok(format!("a key goes when the watermark reaches its `{}`", context.name(time))),
            (Some(time), Some(delay)) => Ok(format!(
                "a key goes when the watermark is {} past its first `{}`",
                describe::duration(delay),
                context.name(time)
            )),
            _ => Err(
                "no key has a watermark, so every key is remembered for ever; use drop_duplicates_within_watermark, \
                      or add a column with a watermark to the keys"
                    .to_owned(),
            ),
        };
        let (kind, progress_name) = match within {
            Some(_) => ("deduplication within the watermark", "dedupeWithinWatermark"),
            None => ("deduplication", "dedupe"),
        };
        let state =
            State { name: "deduplicate", progress_name, bound, stores_rows: false, signature: signature(kind, None) };
        self.operator(plan, OperatorKind::Deduplicate, vec![input], layout, Some(state))
    }

    pub(super) fn limit(&mut self, plan: &Plan, offset: u64, count: Option<u64>) -> Result<Flow> {
        // In complete mode an aggregate gives its whole result each time, so the count starts again.
        let starts_again = self.mode == OutputMode::Complete && streaming::has_aggregate(plan);
        let keeps_state = plan.spans_batches() && !starts_again;
        if let (Node::Sort(order), false) = (&plan.inputs[0].node, keeps_state) {
            return self.sort(&plan.inputs[0], order, offset, count);
        }
        let (input, layout) = self.plain_input(plan)?;
        let state = keeps_state.then(|| State {
            name: "limit",
            progress_name: "globalLimit",
            bound: Ok("it holds one count".to_owned()),
            stores_rows: false,
            signature: signature("limit", None),
        });
        let count = count.unwrap_or(i64::MAX.unsigned_abs());
        self.operator(plan, OperatorKind::Limit { offset, count }, vec![input], layout, state)
    }

    pub(super) fn sort(&mut self, plan: &Plan, order: &[Order], offset: u64, limit: Option<u64>) -> Result<Flow> {
        let (mut input, mut layout) = self.plain_input(plan)?;
        let keys = sort_keys(order, &mut input.columns);
        layout.resize(input.columns.len(), UNNAMED);
        self.operator(plan, OperatorKind::Sort { keys, offset, limit }, vec![input], layout, None)
    }

    pub(super) fn analytic(&mut self, plan: &Plan, analytic: &Analytic) -> Result<Flow> {
        let (mut input, mut layout) = self.plain_input(plan)?;
        input.keys.clone_from(&analytic.partition);
        let order = sort_keys(&analytic.order, &mut input.columns);
        let mut calls = Vec::new();
        for (_, call, arguments) in &analytic.calls {
            let mut call = call.clone();
            call.arguments = arguments.iter().map(|argument| number(&mut input.columns, argument.clone())).collect();
            calls.push(call);
        }
        layout.resize(input.columns.len(), UNNAMED);
        layout.extend(plan.node.adds());
        self.operator(plan, OperatorKind::Analytic(physical::Analytic { order, calls }), vec![input], layout, None)
    }

    pub(super) fn repartition(&mut self, plan: &Plan, partitions: u32, keys: &[ColumnId]) -> Result<Flow> {
        let (mut input, layout) = self.plain_input(plan)?;
        input.keys = keys.iter().map(|&key| self.context.column(key)).collect();
        self.operator(plan, OperatorKind::Repartition(partitions), vec![input], layout, None)
    }

    pub(super) fn batch_window(&mut self, plan: &Plan, window: BatchWindow) -> Result<Flow> {
        let (input, layout) = self.plain_input(plan)?;
        let state = State {
            name: "batch-window",
            progress_name: "batchWindow",
            bound: Ok(format!("it holds the rows of {}", describe::batch_window(window))),
            stores_rows: true,
            signature: signature("batch window", Some(describe::batch_window(window))),
        };
        self.operator(plan, OperatorKind::BatchWindow(window), vec![input], layout, Some(state))
    }
}

fn signature(kind: &str, window: Option<String>) -> OperatorSignature {
    OperatorSignature { kind: kind.to_owned(), window, ..OperatorSignature::default() }
}

/// An order over `columns`, to which the values that are not yet there are added.
fn sort_keys(order: &[Order], columns: &mut Vec<Expr>) -> Vec<SortKey> {
    let keys = order.iter().map(|Order { value, descending, nulls_first }| SortKey {
        column: number(columns, value.clone()),
        descending: *descending,
        nulls_first: *nulls_first,
    });
    keys.collect()
}
