//! Reading a query's checkpoint, without changing it.

use std::time::Duration;

use tidewheel_checkpoint::{layout, manifest};
use tidewheel_error::{Error, Result};
use tidewheel_job::Job;
use tidewheel_proto::manifest::Owner;
use tidewheel_proto::{Manifest, QueryCheckpoint};
use tidewheel_storage::Location;

use crate::log::{self, ObjectJournal, SledJournal};

/// A running query may replace what is being read, so a failed reading is tried this many times, this far apart.
const READ_TRIES: u32 = 4;
const READ_PAUSE: Duration = Duration::from_millis(25);

/// A query as its checkpoint has it.
#[derive(Clone, Debug)]
pub struct StoredQuery {
    /// The query's part of the checkpoint.
    pub folder: Location,
    /// What it holds. For a query that a cluster is running, this may be a few seconds old.
    pub checkpoint: QueryCheckpoint,
    /// Who has it, in words, unless it was stopped cleanly.
    pub owner: Option<String>,
}

/// Reads what a job's checkpoint holds of one query, if it has ever run. The query may be running.
pub fn read_checkpoint(job: &Job, query: &str) -> Result<Option<StoredQuery>> {
    let root = root(job)?.ok_or_else(|| Error::refused("the job has no `checkpoint`, so nothing of it is kept"))?;
    let folder = query_folder(&root, &job.query(query)?.name);
    let read = || {
        let mut stored = Stored::read(&folder)?;
        if let Some(Owner::Cluster(_)) = stored.owner
            && let Some(preview) = manifest::read_preview(&folder)?.filter(|preview| preview.owner == stored.owner)
        {
            stored.checkpoint = preview.checkpoint;
        }
        Ok(stored)
    };
    let again = |_| {
        std::thread::sleep(READ_PAUSE);
        read()
    };
    let stored = (1..READ_TRIES).fold(read(), |result: Result<_>, _| result.or_else(again));
    let Stored { checkpoint, owner, .. } = stored.map_err(|error| job.redact_error(error))?;
    let owner = owner.map(|owner| match owner {
        Owner::Run(_) => "a `run` that is under way, or was cut short".to_owned(),
        Owner::Cluster(owner) => format!("job `{}` of the cluster at {}", owner.job, owner.drivers.join(",")),
    });
    Ok(checkpoint.map(|checkpoint| StoredQuery { folder, checkpoint, owner }))
}

/// A job's checkpoint, if it names one.
pub(crate) fn root(job: &Job) -> Result<Option<Location>> {
    let parse = |text| Location::parse(text, &job.base).map_err(|error| job.redact_error(error.at("`checkpoint`")));
    job.checkpoint.as_deref().map(parse).transpose()
}

/// A query's part of a checkpoint.
pub(crate) fn query_folder(root: &Location, query: &str) -> Location {
    root.join(layout::escape(query))
}

/// The folder that holds the logs of `run`, each under its number.
pub(crate) fn logs_folder(folder: &Location) -> Location {
    folder.join("log")
}

/// A query's part of a checkpoint, as it was found.
#[derive(Clone, Debug)]
pub(crate) struct Stored {
    pub folder: Location,
    /// The number of its manifest, or 0 if it is new.
    pub manifest: u64,
    pub owner: Option<Owner>,
    /// Up to date, unless a cluster owns it.
    pub checkpoint: Option<QueryCheckpoint>,
}

impl Stored {
    pub fn read(folder: &Location) -> Result<Self> {
        let Some((number, Manifest { checkpoint, owner })) = manifest::latest(folder)? else {
            // A manifest is the first thing written, and one is deleted only once there is a later one.
            return match folder.list_where(&mut |name| !name.starts_with('.'))?.first() {
                None => Ok(Self { folder: folder.clone(), manifest: 0, owner: None, checkpoint: None }),
                Some(_) if manifest::latest_number(folder)?.is_some() => Self::read(folder),
                Some(entry) => Err(Error::failed(format_args!(
                    "the checkpoint {folder} holds `{}` but no manifest: it is damaged, or not Tidewheel's. \
                     Restore it from a copy, or start a new checkpoint",
                    entry.name
                ))),
            };
        };
        let checkpoint = match &owner {
            Some(Owner::Run(owner)) => owner.log.map(|log| read_log(folder, log)).transpose()?.or(checkpoint),
            _ => checkpoint,
        };
        Ok(Self { folder: folder.clone(), manifest: number, owner, checkpoint })
    }

    /// Refuses a checkpoint whose latest batches are in a cluster's log.
    pub fn check_not_in_cluster(&self) -> Result<()> {
        let Some(Owner::Cluster(owner)) = &self.owner else { return Ok(()) };
        Err(Error::refused(format_args!(
            "the checkpoint {} is in use by job `{}` of the cluster at {}. Stop it there first, with `tidewheel stop`",
            self.folder,
            owner.job,
            owner.drivers.join(",")
        )))
    }
}

/// The query as the log of a `run` has it.
pub(crate) fn read_log(folder: &Location, number: u64) -> Result<QueryCheckpoint> {
    let place = logs_folder(folder).join(number.to_string());
    let whole = place.as_local().map_or_else(|| ObjectJournal::read(&place), SledJournal::read)?;
    let jobs = whole.map(log::replay).transpose()?.into_iter().flat_map(|catalog| catalog.jobs);
    jobs.flat_map(|job| job.queries).find_map(|query| query.checkpoint).ok_or_else(|| {
        Error::failed(format_args!(
            "the log {place} is damaged: it or its `head` is missing. Restore it from a copy, or start a new checkpoint"
        ))
    })
}
