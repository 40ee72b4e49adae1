//! Aggregates.

use tidewheel_error::Result;
use tidewheel_functions::{Expr, get_field, types};
use tidewheel_job::OutputMode;

use super::flow::Flow;
use super::meaning::unique;
use super::operator::{Input, State};
use super::{Lowering, number};
use crate::describe;
use crate::logical::{Aggregate, ColumnId, Grouping, Plan};
use crate::physical::{self, AggregateCall, Emit, InputTime, OperatorKind};
use crate::signature::OperatorSignature;

impl Lowering<'_> {
    pub(super) fn aggregate(&mut self, plan: &Plan, aggregate: &Aggregate) -> Result<Flow> {
        let context = self.context;
        let flow = self.flow(&plan.inputs[0])?;
        let keys = self.in_stored_order(&aggregate.keys);
        let emit = match self.mode {
            OutputMode::Append if plan.spans_batches() => Emit::Closed,
            OutputMode::Update if plan.spans_batches() => Emit::Touched,
            _ => Emit::All,
        };
        self.evicts_by_watermark |= emit != Emit::All && flow.upstream.has_watermark;

        let mut columns: Vec<Expr> = Vec::new();
        // The group's time, and the column that decides whether it is event time.
        let (grouping, time, window) = match &aggregate.grouping {
            Grouping::Keys => {
                let key = self.event_time(keys.iter().copied()).filter(|_| emit != Emit::All);
                let time = key.map(|key| context.time_of(context.column(key))).transpose()?;
                (physical::Grouping::Keys, time.zip(key), None)
            }
            Grouping::Window(window) => {
                self.meanings.set(window.column, self.meanings.of_window(window));
                (
                    physical::Grouping::Window(window.spec),
                    Some((window.time.clone(), window.column)),
                    Some(window.column),
                )
            }
            Grouping::Session(session) => {
                let bound = |name| context.relabel(get_field(context.column(*session), name)?, &types::timestamp());
                columns.push(bound("start")?);
                (physical::Grouping::Session { start: 0 }, Some((bound("end")?, *session)), Some(*session))
            }
            Grouping::Batches(window) => (physical::Grouping::Batches(*window), None, None),
        };
        let is_watermarked =
            plan.spans_batches() && time.as_ref().is_some_and(|(_, column)| context.is_event_time(*column));
        let evicts = is_watermarked && emit != Emit::All;
        let drops_late = evicts || is_watermarked && matches!(aggregate.grouping, Grouping::Session(_));

        let names = unique(aggregate.calls.iter().map(|call| self.meanings.of_call(call)));
        let mut calls = Vec::new();
        for (call, name) in aggregate.calls.iter().zip(names) {
            let arguments = call.arguments.iter().map(|argument| number(&mut columns, argument.clone())).collect();
            let filter = call.filter.clone().map(|filter| number(&mut columns, filter));
            self.meanings.set(call.column, name.clone());
            calls.push(AggregateCall { name, function: call.function.clone(), arguments, filter });
        }

        let keeps_state = plan.spans_batches() || matches!(aggregate.grouping, Grouping::Batches(_));
        let closed_by = time.as_ref().map(|(_, column)| *column).filter(|_| evicts);
        let state = keeps_state.then(|| self.aggregate_state(aggregate, closed_by, window));
        let time = time.map(|(time, _)| InputTime {
            time,
            drops_late,
            expires_after_us: evicts.then_some(0),
            null_expires: false,
        });
        let input = Input { flow, keys: keys.iter().map(|&key| context.column(key)).collect(), time, columns };
        let layout = window.into_iter().chain(keys).chain(aggregate.calls.iter().map(|call| call.column)).collect();
        let kind = OperatorKind::Aggregate(physical::Aggregate { grouping, calls, emit });
        let flow = self.operator(plan, kind, vec![input], layout, state)?;
        self.relabel_session(flow, window)
    }

    /// The operator's sessions are always of `TIMESTAMP`.
    fn relabel_session(&mut self, mut flow: Flow, window: Option<ColumnId>) -> Result<Flow> {
        let Some(session) = window.filter(|&column| *self.context.data_type(column) != types::window()) else {
            return Ok(flow);
        };
        let declared = self.schema(&flow.layout);
        let mut columns: Vec<_> = flow.layout.iter().map(|&column| (column, self.context.column(column))).collect();
        columns[0].1 = Expr::column(session, types::window());
        if let Some(operator) = self.dataflow.operators.last_mut() {
            let names = declared.fields().iter().map(|field| field.name().clone());
            operator.schema = super::schema(names.zip(columns.iter().map(|(_, column)| column.data_type())));
        }
        columns[0].1 = self.context.relabel(columns[0].1.clone(), self.context.data_type(session))?;
        flow.project(columns, declared);
        Ok(flow)
    }

    fn aggregate_state(&self, aggregate: &Aggregate, closed_by: Option<ColumnId>, window: Option<ColumnId>) -> State {
        let is_session = matches!(aggregate.grouping, Grouping::Session(_));
        let batches = if let Grouping::Batches(window) = aggregate.grouping {
            Some(describe::batch_window(window))
        } else {
            None
        };
        let is_complete = self.mode == OutputMode::Complete && batches.is_none();
        let bound = match (closed_by, &batches) {
            (_, Some(batches)) => Ok(format!("it holds partial results for {batches}")),
            (Some(time), _) if *self.context.data_type(time) == types::timestamp() => {
                Ok(format!("a group goes when the watermark reaches its `{}`", self.context.name(time)))
            }
            (Some(_), _) => Ok(format!(
                "a {} goes when the watermark reaches its end",
                if is_session { "session" } else { "window" }
            )),
            (None, _) if aggregate.group_columns().next().is_none() => Ok("it has one group".to_owned()),
            (None, _) if is_complete => {
                Err("complete mode keeps every group, so it grows with each new key".to_owned())
            }
            (None, _) => {
                Err("no key has a watermark, so it grows with each new key; to bound it, group by a window of a \
                              column that has one"
                    .to_owned())
            }
        };
        let typed = aggregate
            .calls
            .iter()
            .map(|call| format!("{} {}", self.meanings.of_call(call), types::sql_name(&call.function.data_type())));
        let mut aggregates: Vec<_> = typed.collect();
        aggregates.sort_unstable();
        let signature = OperatorSignature {
            kind: if is_session { "session aggregate" } else { "aggregate" }.to_owned(),
            window: window.map(|window| self.meanings.of_column(window)).or(batches),
            is_complete,
            aggregates,
            inputs: Vec::new(),
        };
        let (name, progress_name) =
            if is_session { ("sessions", "sessionWindowStateStoreSaveExec") } else { ("aggregate", "stateStoreSave") };
        State { name, progress_name, bound, stores_rows: false, signature }
    }
}
