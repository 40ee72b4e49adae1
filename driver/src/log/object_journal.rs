//! A journal in an object store, for `run` over a checkpoint that sled cannot open.

use prost::Message;
use tidewheel_error::Result;
use tidewheel_proto::LogWrite;
use tidewheel_storage::Location;

use super::journal::{FORMAT, Journal, damaged, merge};
use crate::crash;

/// A generation is replaced after this many writes, since a restart reads each with a request of its own.
const GENERATION_WRITES: u64 = 64;

/// One object for each write, named by its generation and its place in that.
pub(crate) struct ObjectJournal {
    folder: Location,
    generation: u64,
    writes: u64,
    /// Fails if another process has taken the checkpoint. It is asked *after* each write: if it passes, the write
    /// was there before any new owner began to read.
    still_owned: Box<dyn Fn() -> Result<()> + Send>,
}

impl ObjectJournal {
    /// A journal in an empty folder.
    pub fn new(folder: Location, still_owned: impl Fn() -> Result<()> + Send + 'static) -> Self {
        Self { folder, generation: 0, writes: 0, still_owned: Box::new(still_owned) }
    }

    /// What the journal in `folder` adds up to, unless it was never written.
    pub fn read(folder: &Location) -> Result<Option<LogWrite>> {
        let names = folder.list()?;
        let places = names.iter().filter_map(|entry| {
            let (generation, write) = entry.name.split_once('-')?;
            Some((generation.parse::<u64>().ok()?, write.parse::<u64>().ok()?))
        });
        let Some((generation, last)) = places.max() else { return Ok(None) };
        let read = |write| {
            let file = object(folder, generation, write);
            FORMAT.open_message(file.read_if_exists()?.ok_or_else(|| damaged(&file, "it is missing"))?, &file)
        };
        let writes = (0..=last).map(read).collect::<Result<Vec<_>>>()?;
        merge(writes).map(Some).map_err(|how| damaged(folder, how))
    }
}

impl Journal for ObjectJournal {
    fn append(&mut self, write: &LogWrite) -> Result<()> {
        object(&self.folder, self.generation, self.writes).write(&FORMAT.seal(&write.encode_to_vec()))?;
        self.writes += 1;
        (self.still_owned)()
    }

    fn replace(&mut self, write: &LogWrite) -> Result<()> {
        let (old, writes) = (self.generation, self.writes);
        (self.generation, self.writes) = (old + 1, 0);
        self.append(write)?;
        crash::point("log-replacing");
        let folder = self.folder.clone();
        // One request for each would hold up the batch. What is left goes with the folder when the run ends.
        std::thread::Builder::new().spawn(move || (0..writes).try_for_each(|at| object(&folder, old, at).delete()))?;
        Ok(())
    }

    fn is_due(&self) -> bool {
        self.writes >= GENERATION_WRITES
    }
}

fn object(folder: &Location, generation: u64, write: u64) -> Location {
    folder.join(format!("{generation:08}-{write:04}"))
}
