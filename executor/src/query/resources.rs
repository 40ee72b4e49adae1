//! What every batch of an attempt reads from and writes to.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::Schema;
use tidewheel_checkpoint::{layout, state};
use tidewheel_connectors::{ConnectorContext, SourceReader, Split, SplitOutput};
use tidewheel_error::{Context, Error, Result};
use tidewheel_plan::physical::{QueryPlan, StageInput};
use tidewheel_proto::{AssignRequest, Planned};
use tidewheel_storage::Location;
use tokio::runtime::Handle;

use crate::columns;
use crate::service::Host;
use crate::shuffle::Peer;
use crate::state::Store;

pub(crate) struct Resources {
    pub query_id: String,
    pub plan: Arc<QueryPlan>,
    pub store: Arc<Store>,
    pub cores: usize,
    pub runtime: Handle,
    /// The other executors, by position.
    pub peers: HashMap<usize, Peer>,
    /// In the order of the plan's sinks.
    pub sink_contexts: Vec<ConnectorContext>,
    table_contexts: Vec<ConnectorContext>,
    /// By source and the columns that are read of it.
    readers: HashMap<(usize, Vec<usize>), Box<dyn SourceReader>>,
}

impl Resources {
    pub(super) fn new(host: &Host, request: &AssignRequest, plan: Arc<QueryPlan>, key_groups: u32) -> Result<Self> {
        let checkpoint = Location::parse(&request.checkpoint, "/".as_ref())?;
        let attempt = request.attempt.unwrap_or_default();
        let context =
            |folder| ConnectorContext { query_id: request.query_id.clone(), query: plan.name.clone(), folder, attempt };
        let mut readers = HashMap::new();
        for stage in &plan.dataflow.stages {
            if let StageInput::Source { source, columns } = &stage.input {
                let plan = &plan.sources[*source];
                let reader = plan.source.reader(&context(layout::source_folder(&checkpoint, &plan.name)), columns);
                readers.insert((*source, columns.clone()), reader.at(|| format!("source `{}`", plan.name))?);
            }
        }
        let others =
            request.executors.iter().enumerate().filter(|(position, _)| *position != request.position as usize);
        let peers =
            others.map(|(position, address)| Ok((position, Peer::new(address, (host.config.connect)(address)?))));
        Ok(Self {
            query_id: request.query_id.clone(),
            store: Arc::new(Store {
                folder: state::folder(&checkpoint),
                attempt,
                key_groups,
                memory: host.memory.clone(),
            }),
            cores: host.config.cores.max(1),
            runtime: Handle::current(),
            peers: peers.collect::<Result<_>>()?,
            sink_contexts: plan
                .sinks
                .iter()
                .map(|sink| context(layout::sink_folder(&checkpoint, &sink.name)))
                .collect(),
            table_contexts: plan
                .tables
                .iter()
                .map(|table| context(layout::table_folder(&checkpoint, &table.name)))
                .collect(),
            readers,
            plan,
        })
    }

    /// The version of a table that a batch sees, if the table has versions.
    pub(super) fn table_version<'a>(&self, table: usize, planned: &'a Planned) -> Option<&'a [u8]> {
        let found = planned.tables.iter().find(|version| version.table == self.plan.tables[table].name);
        found.map(|version| &version.version[..])
    }

    /// All that a stage reads in a batch, on every executor.
    pub(crate) fn splits(&self, input: &StageInput, planned: &Planned) -> Result<Vec<Box<dyn Split>>> {
        match input {
            StageInput::Source { source, columns } => {
                let name = &self.plan.sources[*source].name;
                let Some(planned) = planned.sources.iter().find(|range| range.source == *name) else {
                    return Ok(Vec::new());
                };
                let reader = self
                    .readers
                    .get(&(*source, columns.clone()))
                    .ok_or_else(|| Error::internal("a source has no reader"))?;
                reader.splits(&planned.range).at(|| format!("source `{name}`"))
            }
            StageInput::Table { table, columns } => {
                let plan = &self.plan.tables[*table];
                let splits =
                    plan.table.splits(&self.table_contexts[*table], self.table_version(*table, planned), columns);
                splits.at(|| format!("table `{}`", plan.name))
            }
            StageInput::OneRow => Ok(vec![Box::new(OneRow)]),
            StageInput::Operator(_) => Ok(Vec::new()),
        }
    }
}

struct OneRow;

impl Split for OneRow {
    fn read(self: Box<Self>, out: &mut dyn SplitOutput) -> Result<()> {
        out.rows(columns::batch(&Arc::new(Schema::empty()), Vec::new(), 1)?)
    }
}
