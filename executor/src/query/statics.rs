//! The static sides of a query's joins. Each is computed once, and again only when what it reads has changed.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tidewheel_error::Result;
use tidewheel_functions::Expr;
use tidewheel_plan::physical::{Dataflow, LookupJoin, OperatorKind, StageInput, Step};
use tidewheel_proto::Planned;

use super::Resources;
use crate::batch::{Batch, Flow, Lookups, lookup_key};
use crate::partition::Partition;
use crate::placement::Placement;
use crate::steps::LookupTable;
use crate::time::Clock;

/// The table versions, and the batch's time if it is used, that a static side was computed from.
type Inputs = Vec<Vec<u8>>;

#[derive(Default)]
pub(super) struct Statics {
    loaded: HashMap<usize, (Inputs, Arc<LookupTable>)>,
}

impl Statics {
    /// The static sides of a dataflow's joins, as this batch must see them.
    pub(super) fn for_batch(
        &mut self,
        dataflow: &Dataflow,
        resources: &Arc<Resources>,
        planned: &Planned,
    ) -> Result<Lookups> {
        lookup_joins(dataflow).map(|join| Ok((lookup_key(join), self.table(join, resources, planned)?))).collect()
    }

    fn table(
        &mut self,
        join: &Arc<LookupJoin>,
        resources: &Arc<Resources>,
        planned: &Planned,
    ) -> Result<Arc<LookupTable>> {
        let mut inputs = Inputs::new();
        add_inputs(join, resources, planned, &mut inputs);
        if let Some((loaded_from, table)) = self.loaded.get(&lookup_key(join))
            && *loaded_from == inputs
        {
            return Ok(table.clone());
        }
        // The old version goes first, so that both are never held at once.
        self.loaded.remove(&lookup_key(join));
        let lookups = self.for_batch(&join.table, resources, planned)?;
        let start = |plan| vec![Arc::new(Mutex::new(Partition::new(plan, true, &resources.store)))];
        let partitions = join.table.operators.iter().map(start).collect();
        let flow = Flow { dataflow: join.table.clone(), placement: Arc::new(Placement::alone()), partitions };
        let rows = Batch::new(resources.clone(), Arc::new(flow), planned.clone(), lookups)?.collect()?;
        let memory = resources.store.memory.share("the static side of a join");
        let table = Arc::new(LookupTable::new(join.clone(), &rows, &Clock::new(planned, 0).eval, memory)?);
        self.loaded.insert(lookup_key(join), (inputs, table.clone()));
        Ok(table)
    }
}

fn lookup_joins(dataflow: &Dataflow) -> impl Iterator<Item = &Arc<LookupJoin>> {
    let steps = dataflow.stages.iter().flat_map(|stage| &stage.steps);
    steps.filter_map(|step| if let Step::Lookup(join) = step { Some(join) } else { None })
}

fn add_inputs(join: &LookupJoin, resources: &Resources, planned: &Planned, inputs: &mut Inputs) {
    for stage in &join.table.stages {
        if let StageInput::Table { table, .. } = stage.input {
            inputs.extend(resources.table_version(table, planned).map(<[u8]>::to_vec));
        }
    }
    if expressions(&join.table).chain(&join.table_keys).any(Expr::uses_batch_time) {
        inputs.push(planned.time_ms.to_le_bytes().into());
    }
    lookup_joins(&join.table).for_each(|inner| add_inputs(inner, resources, planned, inputs));
}

fn expressions(dataflow: &Dataflow) -> impl Iterator<Item = &Expr> {
    let in_steps = dataflow.stages.iter().flat_map(|stage| &stage.steps).flat_map(|step| match step {
        Step::Filter(expression)
        | Step::Windows { time: expression, .. }
        | Step::Watermark { time: expression, .. } => vec![expression],
        Step::Project { columns, .. } => columns.iter().collect(),
        Step::Generate(generator) => vec![&generator.collection],
        Step::Lookup(join) => join.keys.iter().chain(&join.condition).collect(),
        Step::OnlyEvery(_) => Vec::new(),
    });
    let inputs = dataflow.operators.iter().flat_map(|operator| &operator.inputs);
    let in_inputs = inputs
        .flat_map(|input| input.keys.iter().chain(&input.columns).chain(input.time.iter().map(|time| &time.time)));
    let in_joins = dataflow.operators.iter().flat_map(|operator| match &operator.kind {
        OperatorKind::Join(join) => join.sides.iter().flat_map(|side| &side.filter).chain(&join.condition).collect(),
        _ => Vec::new(),
    });
    in_steps.chain(in_inputs).chain(in_joins)
}
