//! Checking a submitted job, and putting it in the log.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_job::{ConnectorSpec, Job};
use tidewheel_proto::log_record::Record;
use tidewheel_proto::{JobEntry, SubmitReply, SubmitRequest, VetRequest, Witness};
use tidewheel_storage::Location;

use super::leader::Leader;
use super::ownership::Ownership;
use crate::accept::{Accepted, accept};
use crate::catalog;
use crate::clock::system_ms;
use crate::query::vet;
use crate::stored::{self, Stored};

/// How many queries a cluster runs at once. Each has three threads on the leader.
const MAX_QUERIES: usize = 1000;
/// An executor that takes longer to check a job is asked again when it is about to get work.
const VETTING_TIMEOUT: Duration = Duration::from_secs(10);

impl Leader {
    pub fn submit(self: &Arc<Self>, request: &SubmitRequest) -> Result<SubmitReply> {
        let job = Job::from_json(&request.job)?;
        let _alone = self.submitting.lock();
        self.admit(&job, request).map_err(|error| job.redact_error(error))
    }

    fn admit(self: &Arc<Self>, job: &Job, request: &SubmitRequest) -> Result<SubmitReply> {
        if let Some(reply) = self.find_earlier(job, request)? {
            return Ok(reply);
        }
        let root = stored::root(job)?.ok_or_else(|| {
            Error::refused("a job for a cluster needs a `checkpoint`, on storage that every driver and executor shares")
        })?;
        let accepted = accept(job, &self.node.extensions, &root, check_free)?;
        self.vet_executors(job, &root, &accepted)?;
        let entry = JobEntry {
            name: job.name.clone(),
            submission: request.submission.clone(),
            job: request.job.clone(),
            submitted_ms: system_ms(),
            drain: request.drain,
            stop: None,
            queries: accepted.iter().map(|query| query.entry(query.stored.manifest + 1)).collect(),
        };
        self.append(Record::Submitted(entry.clone()))?;
        for (query, accepted) in entry.queries.iter().zip(accepted) {
            // The query's thread would do this too, and deals with failure. Doing it before the reply means that
            // whoever comes next finds the checkpoint taken.
            let _ = Ownership { folder: accepted.stored.folder, owner: self.owner(&entry) }.claim(query);
        }
        self.take_up(&entry.submission)?;
        tracing::info!("job `{}` was submitted", job.name);
        Ok(SubmitReply { submission: entry.submission, ..SubmitReply::default() })
    }

    /// The reply to a submission that must start nothing.
    fn find_earlier(&self, job: &Job, request: &SubmitRequest) -> Result<Option<SubmitReply>> {
        self.log.read(|replica| {
            if let Some(repeated) = catalog::job(replica.catalog(), &request.submission) {
                return Ok(Some(SubmitReply { submission: repeated.submission.clone(), ..SubmitReply::default() }));
            }
            let running = || replica.catalog().jobs.iter().filter(|other| !catalog::is_over(other));
            match running().find(|other| other.name == job.name) {
                Some(same) if (&same.job, same.drain, same.stop) == (&request.job, request.drain, None) => {
                    Ok(Some(SubmitReply { submission: same.submission.clone(), already_running: true, failure: None }))
                }
                Some(_) => Err(Error::refused(format_args!(
                    "another job named `{}` is already running. Stop it first, with `tidewheel stop`, or rename this one",
                    job.name
                ))),
                None if running().map(|it| it.queries.len()).sum::<usize>() + job.queries.len() > MAX_QUERIES => {
                    Err(Error::refused(format_args!("a cluster runs at most {MAX_QUERIES} queries at once")))
                }
                None => Ok(None),
            }
        })
    }

    /// Has every executor compile the job, and look for a file that this driver sees wherever the job reads or writes.
    fn vet_executors(&self, job: &Job, root: &Location, accepted: &[Accepted]) -> Result<()> {
        let sinks = job.queries.iter().flat_map(|query| {
            query.sinks.iter().map(|sink| &sink.connector).chain(&query.bad_rows).chain(&query.late_rows)
        });
        // A path that is no location is a connector's own business.
        let locate = |spec: &ConnectorSpec| Location::parse(spec.path.as_deref()?, &job.base).ok();
        let outputs = sinks.filter_map(locate);
        let places = std::iter::once(("checkpoint", root.clone())).chain(outputs.map(|place| ("output folder", place)));
        let mut witnesses = Witnesses::default();
        places.into_iter().try_for_each(|(what, place)| witnesses.leave(what, &place))?;
        let inputs = job.sources.iter().map(|it| &it.connector).chain(job.tables.iter().map(|it| &it.connector));
        inputs.filter_map(locate).for_each(|place| witnesses.find(&place));
        let jobs = accepted.iter().map(|query| query.job.to_json()).collect::<Result<BTreeSet<_>>>()?;
        let queries: Vec<_> = job.queries.iter().map(|query| query.name.clone()).collect();
        let (pool, members) = (&self.node.pool, self.node.pool.watch().borrow().clone());
        let calls =
            members.iter().flat_map(|(_, member)| jobs.iter().map(move |job| (member, job))).map(|(member, job)| {
                let request =
                    VetRequest { job: job.clone(), queries: queries.clone(), witnesses: witnesses.left.clone() };
                async move { tokio::time::timeout(VETTING_TIMEOUT, vet(pool, member, request)).await }
            });
        let verdicts = self.node.network.runtime().block_on(join_all(calls));
        let mut refusals = verdicts.into_iter().filter_map(|verdict| verdict.ok()?.err());
        refusals
            .find(|error| error.kind() != ErrorKind::Transient)
            .map_or(Ok(()), |it| Err(it.with_kind(ErrorKind::Refused)))
    }
}

fn check_free(stored: &Stored) -> Result<()> {
    stored.check_not_in_cluster()?;
    stored.owner.as_ref().map_or(Ok(()), |_| {
        Err(Error::refused(format_args!(
            "the checkpoint {} is in use by `tidewheel run`, or that was cut short. Stop the run cleanly, or run the \
             job once more and stop that, and then submit it",
            stored.folder
        )))
    })
}

/// Files for executors to look for. Those that were written for that are deleted when this is dropped.
#[derive(Default)]
struct Witnesses {
    left: Vec<Witness>,
    files: Vec<Location>,
}

impl Witnesses {
    /// Names something that a local input already holds, or else the input itself. Inputs are never written to.
    fn find(&mut self, place: &Location) {
        let Some(path) = place.as_local().filter(|path| path.exists()) else { return };
        let mut names =
            path.read_dir().into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let name = names.find(|name| !name.starts_with(['.', '_']) && path.join(name).exists()).unwrap_or_default();
        self.left.push(Witness { file: place.join(name).to_string(), what: format!("the input {place}") });
    }

    /// Leaves one in `place`, or in the nearest folder above that exists, so that a refusal leaves no trace.
    fn leave(&mut self, what: &str, place: &Location) -> Result<()> {
        let existing = place.as_local().and_then(|path| path.ancestors().find(|folder| folder.is_dir()));
        let folder = existing.map_or_else(|| place.clone(), Location::local);
        let file = folder.join(format!(".tidewheel-witness-{}", uuid::Uuid::new_v4().simple()));
        let what = format!("the {what} {place}");
        file.write(&[]).map_err(|error| Error::refused(error).at(format_args!("the driver cannot use {what}")))?;
        self.left.push(Witness { file: file.to_string(), what });
        self.files.push(file);
        Ok(())
    }
}

impl Drop for Witnesses {
    fn drop(&mut self) {
        // One that stays is empty, and hidden from every reader.
        self.files.iter().for_each(|file| drop(file.delete()));
    }
}
