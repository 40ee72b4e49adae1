//! Whether a job may run over its checkpoint. Nothing here writes.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use tidewheel_error::{Context, Error, Result};
use tidewheel_job::Job;
use tidewheel_plan::physical::QueryPlan;
use tidewheel_plan::{Extensions, StateSignature};
use tidewheel_proto::{PinnedSchema, QueryCheckpoint, QueryEntry, SinkIdentity};
use tidewheel_storage::Location;

use crate::stored::{Stored, query_folder};

/// Schemas as text, under the keys that the planner gives them.
type Pins = BTreeMap<String, String>;

/// A query that may run.
pub(crate) struct Accepted {
    /// With this query's schemas pinned.
    pub job: Arc<Job>,
    pub plan: Arc<QueryPlan>,
    pub stored: Stored,
    /// What it starts from.
    pub checkpoint: QueryCheckpoint,
}

/// Compiles a query with the schemas that its checkpoint has pinned, as a run over that checkpoint would.
/// It is refused if the stored state means something else.
pub fn compile_stored(job: &Job, query: &str, extensions: &Extensions, stored: &QueryCheckpoint) -> Result<QueryPlan> {
    let pins = tidewheel_plan::infer_schemas(job, extensions, &pins_of(stored))?;
    let plan = tidewheel_plan::compile(&pinned(job, &pins), query, extensions)?;
    check_state(&plan, stored).map(|()| plan)
}

/// The job with exactly the schemas of this checkpoint.
pub(crate) fn pinned_job(job: &Job, checkpoint: &QueryCheckpoint) -> Job {
    pinned(job, &pins_of(checkpoint))
}

/// Checks every query of a job against its part of the checkpoint at `root`. `may_take` judges the owner.
pub(crate) fn accept(
    job: &Job,
    extensions: &Extensions,
    root: &Location,
    may_take: impl Fn(&Stored) -> Result<()>,
) -> Result<Vec<Accepted>> {
    if root.as_local().is_some_and(Path::is_file) {
        return Err(Error::refused(format_args!("the checkpoint {root} is a file; it must be a folder")));
    }
    // Queries whose checkpoints pin the same schemas, as most do, share one inference and one compilation.
    let mut compiled: BTreeMap<Pins, (Pins, Arc<Job>, Vec<QueryPlan>)> = BTreeMap::new();
    let mut accepted = Vec::new();
    for (position, query) in job.queries.iter().enumerate() {
        let stored = Stored::read(&query_folder(root, &query.name))?;
        may_take(&stored)?;
        let known = stored.checkpoint.as_ref().map(pins_of).unwrap_or_default();
        if !compiled.contains_key(&known) {
            let pins = tidewheel_plan::infer_schemas(job, extensions, &known)?;
            let job = pinned(job, &pins);
            let plans = tidewheel_plan::check(&job, extensions)?;
            compiled.insert(known.clone(), (pins, Arc::new(job), plans));
        }
        let (pins, job, plans) = &compiled[&known];
        let plan = Arc::new(plans[position].clone());
        let checkpoint = adapt(&plan, pins, stored.checkpoint.clone()).at(|| over(&plan, &stored))?;
        for sink in &plan.sinks {
            let id = stored.checkpoint.as_ref().map(|checkpoint| checkpoint.query_id.as_str());
            Error::catch_panic(format_args!("sink `{}`", sink.name), || sink.sink.check(id))?;
        }
        accepted.push(Accepted { job: job.clone(), plan, stored, checkpoint });
    }
    if accepted.is_empty() {
        return Err(Error::refused("the job has no query"));
    }
    if accepted.iter().all(Accepted::is_spent) {
        return Err(Error::refused(format_args!(
            "the checkpoint {root} was drained: --drain closed every window, so any further input would be late. \
             To start again, use a new checkpoint"
        )));
    }
    Ok(accepted)
}

impl Accepted {
    /// Whether it was drained, and nothing is left to do of that.
    fn is_spent(&self) -> bool {
        let is_published = self.checkpoint.published == crate::catalog::committed_batches(&self.checkpoint);
        self.checkpoint.drained && is_published && self.stored.owner.is_none()
    }

    /// Starts from a later reading of the same checkpoint.
    pub fn start_from(&mut self, later: QueryCheckpoint) -> Result<()> {
        let adapted = adapt(&self.plan, &pins_of(&self.checkpoint), Some(later));
        self.checkpoint = adapted.at(|| over(&self.plan, &self.stored))?;
        Ok(())
    }

    /// The query as a log first has it, given the number of the manifest that claims it.
    pub fn entry(&self, manifest: u64) -> QueryEntry {
        QueryEntry {
            name: self.plan.name.clone(),
            checkpoint: Some(self.checkpoint.clone()),
            manifest,
            first_batch: self.checkpoint.published,
            ..QueryEntry::default()
        }
    }
}

fn over(plan: &QueryPlan, stored: &Stored) -> String {
    format!("query `{}` cannot resume from {}", plan.name, stored.folder)
}

/// The checkpoint that `plan` starts from.
fn adapt(plan: &QueryPlan, pins: &Pins, stored: Option<QueryCheckpoint>) -> Result<QueryCheckpoint> {
    let sinks = plan.sinks.iter().map(|sink| SinkIdentity { name: sink.name.clone(), format: sink.format.clone() });
    let sinks: Vec<_> = sinks.collect();
    let checkpoint = match stored {
        Some(stored) => check_change(plan, &sinks, &stored).map(|()| stored)?,
        None => QueryCheckpoint {
            query_id: uuid::Uuid::new_v4().to_string(),
            key_groups: plan.key_groups,
            ..QueryCheckpoint::default()
        },
    };
    let schemas = pins.iter().map(|(name, schema)| PinnedSchema { name: name.clone(), schema: schema.clone() });
    Ok(QueryCheckpoint { signature: plan.signature.to_json(), schemas: schemas.collect(), sinks, ..checkpoint })
}

fn check_state(plan: &QueryPlan, stored: &QueryCheckpoint) -> Result<()> {
    // Until a batch has committed there is no state to misread, so a query that failed at once can be mended.
    if stored.batches.is_empty() {
        return Ok(());
    }
    StateSignature::from_json(&stored.signature)?.check(&plan.signature)
}

fn check_change(plan: &QueryPlan, sinks: &[SinkIdentity], stored: &QueryCheckpoint) -> Result<()> {
    check_state(plan, stored)?;
    for source in &plan.sources {
        if let Some(old) = stored.sources.iter().find(|old| old.name == source.name && old.format != source.format) {
            return Err(Error::refused(format_args!(
                "source `{}` was {} and is now {}, so its offsets mean nothing. Give it a new name to read it from \
                 its start",
                old.name, old.format, source.format
            )));
        }
    }
    let is_owed = |sink: &&SinkIdentity| stored.batches.iter().flat_map(|it| &it.staged).any(|it| it.sink == sink.name);
    match stored.sinks.iter().filter(is_owed).find(|sink| !sinks.contains(sink)) {
        None => Ok(()),
        Some(gone) => Err(Error::refused(format_args!(
            "committed rows are still to be published to its {} sink `{}`. Run the job once more with that sink",
            gone.format, gone.name
        ))),
    }
}

fn pins_of(checkpoint: &QueryCheckpoint) -> Pins {
    checkpoint.schemas.iter().map(|pin| (pin.name.clone(), pin.schema.clone())).collect()
}

fn pinned(job: &Job, pins: &Pins) -> Job {
    let mut job = job.clone();
    tidewheel_plan::pin_schemas(&mut job, pins);
    job
}
