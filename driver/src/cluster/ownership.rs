//! Taking a query's checkpoint for the cluster, and handing it back.
//!
//! The log comes first in both: a job is logged before its manifests name it, and its end before they let it go.
//! Both steps may be repeated, so a new leader simply does whichever is due.

use tidewheel_checkpoint::manifest;
use tidewheel_error::Result;
use tidewheel_proto::manifest::Owner;
use tidewheel_proto::{ClusterOwner, Manifest, QueryCheckpoint, QueryEntry};
use tidewheel_storage::Location;

/// A job's hold on one query's part of a checkpoint.
#[derive(Clone)]
pub(super) struct Ownership {
    pub folder: Location,
    pub owner: ClusterOwner,
}

impl Ownership {
    /// Returns whether the checkpoint is this job's. It is not if another took it after the job was checked.
    pub fn claim(&self, query: &QueryEntry) -> Result<bool> {
        if manifest::latest_number(&self.folder)?.unwrap_or(0) + 1 == query.manifest {
            manifest::write(&self.folder, query.manifest, &self.manifest(query.checkpoint.clone()))?;
        }
        self.is_held()
    }

    pub fn release(&self, query: QueryEntry) -> Result<()> {
        if self.is_held()? {
            manifest::preview_file(&self.folder).delete()?;
            manifest::write(&self.folder, query.manifest + 1, &Manifest { checkpoint: query.checkpoint, owner: None })?;
        }
        Ok(())
    }

    /// Leaves a copy of the query for `tidewheel state`, which cannot see the log.
    pub fn preview(&self, checkpoint: QueryCheckpoint) -> Result<()> {
        manifest::write_preview(&self.folder, &self.manifest(Some(checkpoint)))
    }

    fn is_held(&self) -> Result<bool> {
        let owner = manifest::latest(&self.folder)?.and_then(|(_, manifest)| manifest.owner);
        Ok(matches!(owner, Some(Owner::Cluster(owner)) if owner.submission == self.owner.submission))
    }

    fn manifest(&self, checkpoint: Option<QueryCheckpoint>) -> Manifest {
        Manifest { checkpoint, owner: Some(Owner::Cluster(self.owner.clone())) }
    }
}
