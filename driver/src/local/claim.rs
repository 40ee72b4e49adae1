//! Taking a query's checkpoint for a run, and handing it back.
//!
//! Each run has a log of its own. It starts from a snapshot of what the run before left, in that one's log or,
//! after a clean stop, in the manifest. So a log is never reopened, and none is needed after a clean stop.

use std::sync::Arc;

use tidewheel_checkpoint::manifest;
use tidewheel_error::{Error, Result};
use tidewheel_proto::manifest::Owner;
use tidewheel_proto::{Catalog, JobEntry, LogWrite, Manifest, RunOwner};
use tidewheel_storage::Location;

use super::lock::in_use;
use crate::accept::Accepted;
use crate::crash;
use crate::log::{Journal, Log, ObjectJournal, Replica, SledJournal, founding_write};
use crate::query::Seat;
use crate::stored::{logs_folder, read_log};

/// The id of the one voter.
pub(super) const DRIVER: u64 = 1;

/// Takes the checkpoint, and starts its log. `was_locked` says that no other run can have written since it was read.
pub(super) fn claim(query: &mut Accepted, was_locked: bool) -> Result<Seat> {
    let (folder, process) = (query.stored.folder.clone(), uuid::Uuid::new_v4().to_string());
    let own = |number, log: Option<u64>, checkpoint| {
        let owner = Some(Owner::Run(RunOwner { log, process: process.clone() }));
        manifest::write(&folder, number, &Manifest { checkpoint, owner })?.then_some(()).ok_or_else(|| in_use(&folder))
    };
    let old_log = match &query.stored.owner {
        Some(Owner::Run(owner)) => owner.log,
        _ => None,
    };
    // The first manifest only fences the run before, so that what is read of its log afterwards is final.
    own(query.stored.manifest + 1, old_log, old_log.is_none().then(|| query.checkpoint.clone()))?;
    crash::point("claimed");
    if let Some(old_log) = old_log.filter(|_| !was_locked) {
        query.start_from(read_log(&folder, old_log)?)?;
    }
    let number = query.stored.manifest + 2;
    let job = JobEntry { queries: vec![query.entry(number)], ..JobEntry::default() };
    let first =
        LogWrite { term: query.checkpoint.term, ..founding_write(DRIVER, vec![DRIVER], &Catalog { jobs: vec![job] }) };
    let log = Arc::new(Log::new(Replica::start(first, journal(&folder, number))?, drop)?);
    own(number, Some(number), None)?;
    let logs = logs_folder(&folder);
    for old in logs.list_where(&mut |name| name.parse().is_ok_and(|other: u64| other < number))? {
        logs.join(old.name).delete_folder()?;
    }
    Ok(Seat { term: log.standing().role.term, log, submission: String::new(), query: query.plan.name.clone() })
}

/// Hands back the checkpoint of a query whose log holds its end.
pub(super) fn release(seat: &Seat, folder: &Location) -> Result<()> {
    let entry = seat.entry()?;
    crash::point("before-release");
    if !manifest::write(folder, entry.manifest + 1, &Manifest { checkpoint: entry.checkpoint, owner: None })? {
        return Err(taken_over(folder));
    }
    crash::point("after-release");
    // What is left of the log is never read, and the next run deletes it.
    let logs = logs_folder(folder);
    let _ = logs.join(entry.manifest.to_string()).delete_folder();
    let _ = logs.as_local().map(std::fs::remove_dir);
    Ok(())
}

fn journal(folder: &Location, number: u64) -> Box<dyn Journal> {
    let (place, folder) = (logs_folder(folder).join(number.to_string()), folder.clone());
    match place.as_local() {
        Some(path) => Box::new(SledJournal::new(path)),
        None => Box::new(ObjectJournal::new(place, move || match manifest::latest_number(&folder)? {
            Some(latest) if latest <= number => Ok(()),
            _ => Err(taken_over(&folder)),
        })),
    }
}

fn taken_over(folder: &Location) -> Error {
    Error::failed(format_args!("another process has taken over the checkpoint {folder}"))
}
