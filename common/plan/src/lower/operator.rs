//! What all operators have in common: their inputs, their state, and its signature.

use tidewheel_error::Result;
use tidewheel_functions::{Expr, get_field, literal, types};

use super::Lowering;
use super::flow::{Flow, UNNAMED, Upstream, schema};
use super::meaning::unique;
use crate::logical::{ColumnId, Plan};
use crate::physical::{InputTime, OperatorInput, OperatorKind, OperatorPlan, StageInput, StageOutput, StatePlan};
use crate::signature::{InputSignature, OperatorSignature};

/// An operator's input, with expressions over column ids.
pub(super) struct Input {
    pub(super) flow: Flow,
    pub(super) keys: Vec<Expr>,
    pub(super) time: Option<InputTime>,
    pub(super) columns: Vec<Expr>,
}

/// What an operator keeps between batches.
pub(super) struct State {
    /// The part of the stored name after the operator's number.
    pub(super) name: &'static str,
    pub(super) progress_name: &'static str,
    /// What bounds it, or else what would.
    pub(super) bound: Result<String, String>,
    /// Whether it stores its inputs' columns.
    pub(super) stores_rows: bool,
    /// All but the inputs.
    pub(super) signature: OperatorSignature,
}

impl Lowering<'_> {
    /// An input with no keys and no time, which carries the columns that `plan` passes on, and their ids.
    pub(super) fn plain_input(&mut self, plan: &Plan) -> Result<(Input, Vec<ColumnId>)> {
        let flow = self.flow(&plan.inputs[0])?;
        let layout: Vec<_> = flow.layout.iter().copied().filter(|column| plan.output.contains(column)).collect();
        let columns = layout.iter().map(|&column| self.context.column(column)).collect();
        Ok((Input { flow, keys: Vec::new(), time: None, columns }, layout))
    }

    /// Keys in the order of their meanings, so that listing them in another order changes nothing that is stored.
    pub(super) fn in_stored_order(&self, keys: &[ColumnId]) -> Vec<ColumnId> {
        let mut keys = keys.to_vec();
        keys.sort_by_cached_key(|&key| self.meanings.of_column(key));
        keys
    }

    /// The event time among some columns. A window is preferred to a plain time.
    pub(super) fn event_time(&self, columns: impl IntoIterator<Item = ColumnId>) -> Option<ColumnId> {
        let times = columns.into_iter().filter(|&column| self.context.is_event_time(column));
        times.min_by_key(|&column| *self.context.data_type(column) == types::timestamp())
    }

    /// Ends the inputs' stages at a new operator, and starts the stage that reads the columns that it emits.
    pub(super) fn operator(
        &mut self,
        plan: &Plan,
        kind: OperatorKind,
        inputs: Vec<Input>,
        layout: Vec<ColumnId>,
        state: Option<State>,
    ) -> Result<Flow> {
        let operator = self.dataflow.operators.len();
        let state = state.map(|state| self.state(plan, state, &inputs));
        let mut upstream = Upstream::default();
        let mut planned = Vec::new();
        for (position, input) in inputs.into_iter().enumerate() {
            planned.push(self.input(&input, plan.late_rows.get(position).copied().flatten())?);
            upstream.merge(&input.flow.upstream);
            input.flow.close(StageOutput::Operator { operator, input: position }, &mut self.dataflow);
        }
        let fields = layout.iter().enumerate().map(|(position, &column)| match column {
            UNNAMED => {
                (planned[0].schema.field(position).name().clone(), planned[0].schema.field(position).data_type())
            }
            _ => (self.context.name(column).to_owned(), self.context.data_type(column)),
        });
        let (schema, hold_back_ms) = (schema(fields), upstream.hold_back_ms);
        self.dataflow.operators.push(OperatorPlan { kind, inputs: planned, schema, state, hold_back_ms });
        let mut flow = Flow::new(StageInput::Operator(operator), layout);
        flow.upstream = upstream;
        Ok(flow)
    }

    fn input(&self, Input { flow, keys, time, columns }: &Input, late_row: Option<ColumnId>) -> Result<OperatorInput> {
        let place = |values: &[Expr]| values.iter().map(|value| flow.place(value)).collect::<Vec<_>>();
        let named = |values: &[Expr], name: &dyn Fn(&Expr) -> String| {
            schema(unique(values.iter().map(name)).into_iter().zip(values.iter().map(Expr::data_type)))
        };
        let key_name =
            |key: &Expr| crate::describe::expression(key, &|column| self.context.name(column).to_owned(), &|text| text);
        let late_row =
            if time.as_ref().is_some_and(|time| time.drops_late) { self.late_row(flow, late_row)? } else { None };
        Ok(OperatorInput {
            keys: place(keys),
            key_schema: named(keys, &key_name),
            time: time.as_ref().map(|time| InputTime { time: flow.place(&time.time), ..*time }),
            columns: place(columns),
            schema: named(columns, &|column| self.meanings.of(column)),
            late_row: late_row.as_deref().map(place),
        })
    }

    /// The columns of the `late_rows` sink. After an aggregate or a join there is no whole row, so it gets the columns
    /// that still have its names and types.
    fn late_row(&self, flow: &Flow, row: Option<ColumnId>) -> Result<Option<Vec<Expr>>> {
        let Some(schema) = self.late_schema else { return Ok(None) };
        let context = self.context;
        let columns = schema.fields().iter().map(|field| match row {
            Some(row) => get_field(context.column(row), field.name()),
            None => {
                let is_alike = |&&id: &&ColumnId| {
                    id != UNNAMED && context.name(id) == field.name() && context.data_type(id) == field.data_type()
                };
                Ok(flow
                    .layout
                    .iter()
                    .find(is_alike)
                    .map_or_else(|| literal::typed_null(field.data_type()), |&id| context.column(id)))
            }
        });
        columns.collect::<Result<_>>().map(Some)
    }

    fn state(&mut self, plan: &Plan, state: State, inputs: &[Input]) -> StatePlan {
        let State { name, progress_name, bound, stores_rows, mut signature } = state;
        let typed = |values: &[Expr]| values.iter().map(|value| self.meanings.typed(value)).collect::<Vec<_>>();
        signature.inputs.extend(inputs.iter().map(|input| {
            InputSignature {
                sources: input.flow.upstream.sources.iter().cloned().collect(),
                keys: typed(&input.keys),
                expiry: input
                    .time
                    .as_ref()
                    .filter(|time| time.expires_after_us.is_some())
                    .map(|time| self.meanings.of(&time.time)),
                columns: if stores_rows { unique(typed(&input.columns)) } else { Vec::new() },
            }
        }));
        if let Err(reason) = &bound {
            self.warnings.push(format!(
                "the state of the {} in {} is never evicted: {reason}",
                signature.kind, plan.origin.owner
            ));
        }
        self.signatures.push(signature);
        StatePlan { name: format!("{}-{name}", self.signatures.len() - 1), progress_name, bound: bound.ok() }
    }
}
