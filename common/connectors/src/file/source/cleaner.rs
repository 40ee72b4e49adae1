//! Deletes or archives files once their batch is committed.

use tidewheel_error::{Error, Result};
use tidewheel_storage::Location;

use crate::SourceRequest;
use crate::file::pattern::Pattern;
use crate::file::stamp::FileStamp;

#[derive(Clone, Debug)]
pub(super) enum Cleaner {
    Delete,
    Archive(Location),
}

impl Cleaner {
    pub(super) fn new(request: &SourceRequest<'_>, pattern: &Pattern) -> Result<Option<Self>> {
        let options = &request.spec.options;
        let modes = [("off", None), ("delete", Some(false)), ("archive", Some(true))];
        let Some(archives) = options.choice("cleanSource", &modes)?.flatten() else { return Ok(None) };
        if let [first, second, ..] = request.queries.as_slice() {
            return Err(options.error(
                "cleanSource",
                format_args!(
                    "`cleanSource` would let the query `{first}` remove files that `{second}` has yet to read"
                ),
            ));
        }
        if !archives {
            return Ok(Some(Self::Delete));
        }
        let refuse = |message: &dyn std::fmt::Display| options.error("sourceArchiveDir", message);
        let archive =
            Location::parse(options.require("sourceArchiveDir")?, request.base).map_err(|error| refuse(&error))?;
        if top(&archive) != top(&pattern.root) {
            return Err(refuse(&"`sourceArchiveDir` must be on the same disk or in the same bucket as `path`"));
        }
        if pattern.reaches(&archived(&archive, &pattern.root)) {
            return Err(refuse(&"archived files would be read again; put `sourceArchiveDir` outside `path`"));
        }
        Ok(Some(Self::Archive(archive)))
    }

    /// A file that cannot be removed stays, with a warning: it is known to have been read.
    pub(super) fn clean(&self, root: &Location, files: &[FileStamp]) {
        for stamp in files {
            let file = root.join(&stamp.name);
            if let Err(error) = self.remove(&file, stamp) {
                tracing::warn!("`cleanSource` leaves {file} in place: {error}");
            }
        }
    }

    fn remove(&self, file: &Location, stamp: &FileStamp) -> Result<()> {
        match (file.stat()?, self) {
            (None, _) => Ok(()),
            (Some(entry), _) if !stamp.matches(&entry) => Err(Error::failed("it has changed since it was listed")),
            (Some(_), Self::Delete) => file.delete(),
            (Some(_), Self::Archive(archive)) => file.move_to(&archived(archive, file)).map(drop),
        }
    }
}

fn top(place: &Location) -> Option<Location> {
    std::iter::successors(Some(place.clone()), Location::parent).last()
}

/// As in Spark, a file keeps its whole path under the archive.
fn archived(archive: &Location, file: &Location) -> Location {
    let mut names: Vec<String> = Vec::new();
    let mut ups = 0;
    for place in std::iter::successors(Some(file.clone()), Location::parent) {
        // A `..` has no name, and must not lead out of the archive.
        match place.name() {
            "" => ups += 1,
            _ if ups > 0 => ups -= 1,
            name => names.push(name.to_owned()),
        }
    }
    names.iter().rev().fold(archive.clone(), |place, name| place.join(name))
}
