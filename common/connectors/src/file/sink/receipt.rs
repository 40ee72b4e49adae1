//! What a writer tells the publisher.

use std::io::Write;

use prost::Message;
use tidewheel_checkpoint::envelope::Format;
use tidewheel_error::{Error, Result};
use tidewheel_storage::Location;

use crate::versioned;

/// A longer receipt is put in a file of its own, to keep it out of the log.
const MAX_RECEIPT_BYTES: usize = 48 << 10;

const LIST: Format = Format { magic: *b"TWFL", version: 1, what: "list of staged files" };

#[derive(Clone, PartialEq, Message)]
pub(super) struct Receipt {
    /// The output folder as the job had it then.
    #[prost(string, tag = "1")]
    pub folder: String,
    /// Starts the names of this writer's staged files. It starts with the attempt, and a dash.
    #[prost(string, tag = "2")]
    pub stem: String,
    #[prost(message, repeated, tag = "3")]
    pub files: Vec<StagedFile>,
    /// Whether `files` is left empty, and is in the staging folder instead.
    #[prost(bool, tag = "4")]
    pub is_spilled: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct StagedFile {
    /// Counts the writer's files.
    #[prost(uint32, tag = "1")]
    pub number: u32,
    /// Its path from the output folder, once it is published.
    #[prost(string, tag = "2")]
    pub name: String,
    /// All of a small file, which then is not in the staging folder.
    #[prost(bytes = "vec", optional, tag = "3")]
    pub contents: Option<Vec<u8>>,
}

impl Receipt {
    pub(super) fn from_bytes(receipt: &[u8]) -> Result<Self> {
        versioned::decode(receipt, "a file sink's receipt")
    }

    /// Makes the staged files' names durable, and gives what goes into the log.
    pub(super) fn seal(mut self, staging: &Location) -> Result<Vec<u8>> {
        if self.encoded_len() > MAX_RECEIPT_BYTES {
            let mut list = self.list(staging).create()?;
            list.write_all(&LIST.seal(&self.encode_to_vec()))?;
            list.finish()?;
            (self.files, self.is_spilled) = (Vec::new(), true);
        } else if self.files.iter().any(|file| file.contents.is_none()) {
            staging.sync_folder()?;
        }
        Ok(versioned::encode(&self))
    }

    /// Fills in `files`. Returns `false` if their list is gone.
    pub(super) fn load(&mut self, staging: &Location) -> Result<bool> {
        if self.is_spilled {
            let list = self.list(staging);
            let Some(sealed) = list.read_if_exists()? else { return Ok(false) };
            self.files = Self::decode(LIST.open(sealed, &list)?).map_err(|error| Error::failed(error).at(&list))?.files;
        }
        Ok(true)
    }

    pub(super) fn list(&self, staging: &Location) -> Location {
        staging.join(format!("{}-list.tmp", self.stem))
    }

    pub(super) fn staged(&self, staging: &Location, number: u32) -> Location {
        staging.join(format!("{}-{number}.tmp", self.stem))
    }
}
