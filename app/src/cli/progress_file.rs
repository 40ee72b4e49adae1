//! `--progress FILE`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};
use parking_lot::Mutex;
use tidewheel_driver::web::progress_json;
use tidewheel_error::{Context, Error, Result};
use tidewheel_proto::Progress;

/// A file that gets a line for each batch. It is not made until the job is accepted.
pub(super) struct ProgressFile {
    path: PathBuf,
    file: Mutex<Option<File>>,
}

impl ProgressFile {
    /// Refuses a path that cannot be written, and writes nothing.
    pub fn check(path: &Path) -> Result<Self> {
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let file = match File::options().append(true).open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                access(folder, AccessFlags::W_OK).map(|()| None).map_err(Into::into)
            }
            opened => opened.map(Some),
        };
        let file = file.map_err(|error| Error::refused(error).at(failure(path)))?;
        Ok(Self { path: path.to_owned(), file: Mutex::new(file) })
    }

    /// Makes the file if it is missing, so that a run with no batch leaves an empty one.
    pub fn create(&self) -> Result<()> {
        self.append("")
    }

    /// Adds a batch in one write, so that the lines of several queries do not mix.
    pub fn record(&self, progress: &Progress) -> Result<()> {
        self.append(&format!("{}\n", progress_json(progress)))
    }

    fn append(&self, text: &str) -> Result<()> {
        let mut slot = self.file.lock();
        let file = slot.take().map_or_else(|| File::options().append(true).create(true).open(&self.path), Ok);
        file.and_then(|file| slot.insert(file).write_all(text.as_bytes())).at(|| failure(&self.path))
    }
}

fn failure(path: &Path) -> String {
    format!("cannot write progress to {}", path.display())
}
