//! Open files.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use tidewheel_error::{Error, Result};

use crate::location::Place;
use crate::remote::{Object, Upload};
use crate::{Location, local};

/// Writes to a local file that are smaller than this are gathered.
const WRITE_BUFFER_BYTES: usize = 64 << 10;

/// A local file's bytes are sent on their way to the disk in stretches of this size.
const WRITEBACK_BYTES: u64 = 2 << 20;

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

/// A file that the disk works on while it is still being written, so that its sync has little left to wait for.
struct EagerFile {
    file: File,
    written: u64,
    /// How much the kernel has been asked to write back.
    sent: u64,
}

impl Write for EagerFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.file.write(bytes)?;
        self.written += count as u64;
        let whole = self.written / WRITEBACK_BYTES * WRITEBACK_BYTES;
        if whole > self.sent {
            // Linux starts writing dirty pages that it is told are not needed. It is only a hint: the sync decides.
            #[cfg(target_os = "linux")]
            let _ = nix::fcntl::posix_fadvise(
                &self.file,
                self.sent as _,
                (whole - self.sent) as _,
                nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED,
            );
            self.sent = whole;
        }
        Ok(count)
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
                Output::Local(BufWriter::with_capacity(WRITE_BUFFER_BYTES, EagerFile { file, written: 0, sent: 0 }))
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
            Output::Local(mut file) => file.flush().and_then(|()| file.get_ref().file.sync_data()).map_err(Error::from),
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
