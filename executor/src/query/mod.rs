//! One attempt at one query, on this executor.

mod resources;
mod statics;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tidewheel_error::{Error, Result};
use tidewheel_job::Job;
use tidewheel_plan::physical::QueryPlan;
use tidewheel_proto::{AssignRequest, Attempt, BatchResult, Planned, ShuffleRequest};
use tokio::sync::watch;

pub(crate) use self::resources::Resources;
use self::statics::Statics;
use crate::batch::{Batch, Flow};
use crate::partition::Partition;
use crate::placement::Placement;
use crate::service::Host;
use crate::time::Clock;

/// How long a new attempt waits for an abandoned batch to let go of its memory.
const HAND_OVER: Duration = Duration::from_millis(500);

pub(crate) struct Query {
    /// The job and the name of the query in it.
    definition: (String, String),
    resources: Arc<Resources>,
    flow: Arc<Flow>,
    /// Held for as long as a batch runs.
    progress: Mutex<Progress>,
    activity: watch::Sender<Activity>,
}

#[derive(Default)]
struct Progress {
    /// The batch, and the attempt at it, that left the partitions as they are.
    version: Option<(u64, Attempt)>,
    /// Whether the partitions are at no version, because a batch failed part of the way through.
    spoiled: bool,
    statics: Statics,
}

/// What other executors' rows can be given to.
#[derive(Clone)]
enum Activity {
    Idle,
    Running(Arc<Batch>),
    Ended(Error),
}

/// What a new attempt takes over from the last, if that ran the same query.
#[derive(Default)]
struct Inheritance {
    plan: Option<Arc<QueryPlan>>,
    statics: Statics,
    /// By operator and key groups. They are at the committed version.
    partitions: HashMap<(usize, u32, u32), Arc<Mutex<Partition>>>,
}

impl Query {
    /// Compiles the query and loads its partitions, but for those that `previous` still holds as they were committed.
    pub(crate) fn open(host: &Host, request: &AssignRequest, previous: Option<Arc<Self>>) -> Result<Self> {
        let definition = (request.job.clone(), request.query.clone());
        let version = request.version.map(|version| (version.batch, version.attempt.unwrap_or_default()));
        let placement =
            Arc::new(Placement::new(&request.partitions, request.position as usize, request.executors.len())?);
        let mut inherited = previous.map(|previous| previous.bequeath(&definition, version)).unwrap_or_default();
        inherited
            .partitions
            .retain(|&(_, start, end), _| placement.local.iter().any(|(_, own)| (own.start, own.end) == (start, end)));
        let plan = match inherited.plan {
            Some(plan) => plan,
            None => Arc::new(tidewheel_plan::compile(
                &Job::from_json(&request.job)?,
                &request.query,
                &host.config.extensions,
            )?),
        };
        let resources = Arc::new(Resources::new(host, request, plan.clone(), placement.key_groups())?);

        let (mut partitions, mut to_load) = (Vec::new(), Vec::new());
        for (position, operator) in plan.dataflow.operators.iter().enumerate() {
            let local = placement.local.iter().map(|&(index, range)| {
                let partition = inherited.partitions.remove(&(position, range.start, range.end)).unwrap_or_else(|| {
                    let fresh = Partition::new(operator, index == placement.partition_of(&[]), &resources.store);
                    let fresh = Arc::new(Mutex::new(fresh));
                    to_load.push((fresh.clone(), operator.hold_back_ms));
                    fresh
                });
                partition.lock().attach(operator, &resources.store, range, &request.state);
                partition
            });
            partitions.push(local.collect());
        }
        if let Some(version) = request.version.filter(|_| !request.state.is_empty()) {
            let clocked = |(partition, hold_back_ms)| (partition, Clock::of_version(&version, hold_back_ms));
            load(to_load.into_iter().map(clocked).collect(), resources.cores)?;
        }
        Ok(Self {
            definition,
            resources,
            flow: Arc::new(Flow { dataflow: plan.dataflow.clone(), placement, partitions }),
            progress: Mutex::new(Progress { version, spoiled: false, statics: inherited.statics }),
            activity: watch::Sender::new(Activity::Idle),
        })
    }

    fn bequeath(&self, definition: &(String, String), version: Option<(u64, Attempt)>) -> Inheritance {
        let Some(mut progress) = self.progress.try_lock_for(HAND_OVER).filter(|_| self.definition == *definition)
        else {
            return Inheritance::default();
        };
        let mut partitions = HashMap::new();
        if !progress.spoiled && progress.version == version {
            for (operator, local) in self.flow.partitions.iter().enumerate() {
                let keys = self.flow.placement.local.iter().map(|(_, range)| (operator, range.start, range.end));
                partitions.extend(keys.zip(local.iter().cloned()));
            }
        }
        progress.spoiled = true;
        Inheritance {
            plan: Some(self.resources.plan.clone()),
            statics: std::mem::take(&mut progress.statics),
            partitions,
        }
    }

    /// Runs the next batch.
    pub(crate) fn run(&self, planned: Planned) -> Result<BatchResult> {
        let (number, attempt) = (planned.batch, self.resources.store.attempt);
        let mut progress = self.progress.lock();
        if progress.spoiled || progress.version.map_or(0, |(batch, _)| batch + 1) != number {
            return Err(Error::transient(format_args!(
                "the executor does not hold the state that batch {number} starts from"
            )));
        }
        progress.spoiled = true;
        let outcome = Error::catch_panic("a batch", || {
            let lookups = progress.statics.for_batch(&self.flow.dataflow, &self.resources, &planned)?;
            let batch = Arc::new(Batch::new(self.resources.clone(), self.flow.clone(), planned, lookups)?);
            self.set_activity(Activity::Running(batch.clone()))?;
            let result = batch.run()?;
            self.set_activity(Activity::Idle)?;
            Ok(result)
        });
        match &outcome {
            Ok(_) => (progress.version, progress.spoiled) = (Some((number, attempt)), false),
            Err(error) => self.end(error.clone()),
        }
        outcome
    }

    pub(crate) fn waiting_tasks(&self) -> usize {
        let activity = self.activity.borrow().clone();
        if let Activity::Running(batch) = activity { batch.waiting_tasks() } else { 0 }
    }

    /// Changes the activity, unless the attempt has ended.
    fn set_activity(&self, next: Activity) -> Result<()> {
        let mut outcome = Ok(());
        self.activity.send_modify(|activity| match activity {
            Activity::Ended(reason) => outcome = Err(reason.clone()),
            _ => *activity = next,
        });
        outcome
    }

    /// Ends the attempt. Its batch, and every later call, fails with `reason`.
    pub(crate) fn end(&self, reason: Error) {
        if let Activity::Running(batch) = self.activity.send_replace(Activity::Ended(reason.clone())) {
            batch.abandon(reason);
        }
    }

    /// Takes rows from another executor, which may have been given the batch before this one was.
    pub(crate) async fn receive(&self, request: ShuffleRequest) -> Result<()> {
        let mut activity = self.activity.subscribe();
        loop {
            let current = activity.borrow_and_update().clone();
            match current {
                Activity::Running(batch) if batch.number() == request.batch => return batch.receive(request).await,
                Activity::Ended(reason) => return Err(reason),
                _ => drop(current),
            }
            activity.changed().await.map_err(Error::internal)?;
        }
    }
}

/// Loads partitions, each as of its clock, on up to `threads` threads.
fn load(partitions: Vec<(Arc<Mutex<Partition>>, Clock)>, threads: usize) -> Result<()> {
    let threads = threads.min(partitions.len());
    let queue = Mutex::new(partitions);
    let next = || queue.lock().pop();
    let work = || {
        while let Some((partition, clock)) = next() {
            partition.lock().load(&clock)?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let spawn = |_| std::thread::Builder::new().stack_size(crate::STACK_BYTES).spawn_scoped(scope, work);
        let helpers = (1..threads).map(spawn).collect::<std::io::Result<Vec<_>>>()?;
        let own: Result<()> = work();
        helpers.into_iter().fold(own, |all, helper| {
            all.and(helper.join().unwrap_or_else(|_| Err(Error::internal("loading state panicked"))))
        })
    })
}
