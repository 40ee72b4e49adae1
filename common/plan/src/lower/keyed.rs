//! The operator that calls a user's function with state for each key.

use tidewheel_error::Result;

use super::Lowering;
use super::flow::Flow;
use super::operator::{Input, State};
use crate::logical::{KeyedCall, Plan};
use crate::physical::{InputTime, OperatorKind, Timeout};
use crate::signature::OperatorSignature;

impl Lowering<'_> {
    pub(super) fn keyed(&mut self, plan: &Plan, call: &KeyedCall) -> Result<Flow> {
        let mut inputs = Vec::new();
        for (input, side) in plan.inputs.iter().zip(&call.sides) {
            let time = side.time.clone().map(|time| InputTime {
                time,
                drops_late: true,
                expires_after_us: None,
                null_expires: false,
            });
            inputs.push(Input {
                flow: self.flow(input)?,
                keys: side.keys.clone(),
                time,
                columns: side.columns.clone(),
            });
        }
        let (name, timeout) = (&call.function.name, call.function.shape.timeout);
        for &column in &call.columns {
            self.meanings.set(column, format!("{name}().{}", self.context.name(column).to_lowercase()));
        }
        self.evicts_by_watermark |= timeout == Some(Timeout::EventTime);
        // Stored timeouts mean nothing by another clock, so the clock is part of what the state is.
        let clock = match timeout {
            Some(Timeout::EventTime) => " with event-time timeouts",
            Some(Timeout::BatchTime) => " with batch-time timeouts",
            None => "",
        };
        let state = State {
            name: "keyed",
            progress_name: "flatMapGroupsWithState",
            bound: Ok(format!("a key goes when `{name}`{clock} removes its state")),
            stores_rows: false,
            signature: OperatorSignature {
                kind: format!("keyed function `{name}`{clock}"),
                ..OperatorSignature::default()
            },
        };
        self.operator(plan, OperatorKind::Keyed(call.function.clone()), inputs, call.columns.clone(), Some(state))
    }
}
