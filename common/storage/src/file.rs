//! Open files.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use tidewheel_error::{Error, Result};

use crate::location::Place;
use crate::remote::{Object, Upload};
use crate::{Location, local};

/// Writes to a local file that are smaller than this are gathered.
const WRITE_BUFFER_BYTES: usize = 64 << 10;

/// A local file starts a sync in the background once this much is waiting, unless one is still running.
const EARLY_SYNC_BYTES: usize = 2 << 20;

/// A file that many threads can read at any offset.
pub struct FileReader {
    location: Location,
    input: Input,
}

enum Input {
    Local(File),
    Remote(Object),
}

impl FileReader {
    pub(crate) fn open(location: &Location) -> Result<Self> {
        let input = match &location.0 {
            Place::Local(path) => Input::Local(File::open(path).map_err(location.cannot("read"))?),
            Place::Remote(object) => Input::Remote(object.clone()),
        };
        Ok(Self { location: location.clone(), input })
    }

    /// Exactly these bytes.
    pub fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        match &self.input {
            _ if range.is_empty() => Ok(Bytes::new()),
            Input::Local(_) => {
                let mut buffer = vec![0; (range.end - range.start) as usize];
                self.read_at(range.start, &mut buffer)?;
                Ok(buffer.into())
            }
            Input::Remote(object) => match object.read_range(range.clone()) {
                Ok(bytes) if bytes.len() as u64 == range.end - range.start => Ok(bytes),
                Ok(_) => Err(self.too_short(range.end)),
                Err(error) => Err(self.location.cannot("read")(error)),
            },
        }
    }

    /// Fills `buffer` with the bytes from `offset` on. In an object store each call is one request.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let end = offset + buffer.len() as u64;
        match &self.input {
            Input::Local(file) => file.read_exact_at(buffer, offset).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => self.too_short(end),
                _ => self.location.cannot("read")(error),
            }),
            Input::Remote(_) => self.read_range(offset..end).map(|bytes| buffer.copy_from_slice(&bytes)),
        }
    }

    fn too_short(&self, end: u64) -> Error {
        self.location.cannot("read")(Error::failed(format_args!("it ends before byte {end}")))
    }
}

/// A new file. If it is dropped unfinished, what it wrote is garbage.
pub struct FileWriter {
    location: Location,
    output: Output,
}

enum Output {
    Local(BufWriter<EagerFile>),
    Remote(Upload),
}

/// A file that is synced while it is still being written, so that its last sync has little left to wait for. A hint to
/// the kernel would do less: the bytes would only get as far as the disk's own cache.
struct EagerFile {
    file: File,
    /// How much has been written since the latest sync began.
    unsynced: usize,
    syncing: Option<JoinHandle<io::Result<()>>>,
}

impl EagerFile {
    fn sync(&mut self) -> io::Result<()> {
        let last = self.file.sync_data();
        self.end_early_sync().and(last)
    }

    /// The kernel reports a failed write to one sync only, so the outcome of every one counts.
    fn end_early_sync(&mut self) -> io::Result<()> {
        self.syncing
            .take()
            .map_or(Ok(()), |sync| sync.join().unwrap_or_else(|_| Err(io::Error::other("a sync panicked"))))
    }
}

impl Write for EagerFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced >= EARLY_SYNC_BYTES && self.syncing.as_ref().is_none_or(JoinHandle::is_finished) {
            self.end_early_sync()?;
            let file = self.file.try_clone()?;
            self.syncing = Some(thread::Builder::new().name("sync".into()).spawn(move || file.sync_data())?);
            self.unsynced = 0;
        }
        self.file.write(bytes).inspect(|count| self.unsynced += count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl FileWriter {
    pub(crate) fn create(location: &Location) -> Result<Self> {
        let output = match &location.0 {
            Place::Local(path) => {
                let file = local::create(path).map_err(location.cannot("write"))?;
                Output::Local(BufWriter::with_capacity(
                    WRITE_BUFFER_BYTES,
                    EagerFile { file, unsynced: 0, syncing: None },
                ))
            }
            Place::Remote(object) => Output::Remote(Upload::new(object.clone())),
        };
        Ok(Self { location: location.clone(), output })
    }

    /// Makes the file and its name durable.
    pub fn finish(self) -> Result<()> {
        let folder = self.location.parent();
        self.finish_contents()?;
        folder.map_or(Ok(()), |folder| folder.sync_folder())
    }

    /// Makes the file durable but not its name, so that many files can share one [`Location::sync_folder`].
    pub fn finish_contents(self) -> Result<()> {
        match self.output {
            Output::Local(mut file) => file.flush().and_then(|()| file.get_mut().sync()).map_err(Error::from),
            Output::Remote(upload) => upload.finish(),
        }
        .map_err(self.location.cannot("write"))
    }
}

/// An [`io::Error`] from here wraps an [`Error`], and converts back to it with its kind.
impl Write for FileWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.output {
            Output::Local(file) => file.write_all(bytes).map_err(Error::from),
            Output::Remote(upload) => upload.write(bytes),
        }
        .map(|()| bytes.len())
        .map_err(|error| io::Error::other(self.location.cannot("write")(error)))
    }

    /// Does nothing, since nobody reads the file before it is finished.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
