//! Objects in a bucket, behind blocking calls.

use std::error::Error as _;
use std::fmt::{self, Display};
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures::StreamExt;
use object_store::client::HttpError;
use object_store::path::Path;
use object_store::{MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use tidewheel_error::{Error, Result};
use tokio::runtime::Runtime;

use crate::Entry;
use crate::bucket::Bucket;

/// A file is uploaded in parts of this size. S3 takes 10,000 of them.
const PART_BYTES: usize = 8 << 20;

/// It drives the connections. Each request itself is polled by the thread that waits for it.
static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).thread_name("storage").enable_all().build()
});

fn wait<T>(request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
    let runtime = RUNTIME.as_ref().map_err(Error::failed)?;
    let _context = runtime.enter();
    futures::executor::block_on(tokio::task::unconstrained(request)).map_err(classify)
}

/// Tells a fault that may pass from an answer that will stay the same.
fn classify(error: object_store::Error) -> Error {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    // The type that holds a reply's status is private, so only its text tells.
    let text = error.to_string();
    let is_busy = ["status code: 5", "status code: 429", "status code: 408", "Server returned error response"];
    if causes.any(|cause| cause.is::<HttpError>()) || is_busy.iter().any(|sign| text.contains(sign)) {
        Error::transient(text)
    } else {
        Error::failed(text)
    }
}

fn if_found<T>(result: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match result {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => other.map(Some),
    }
}

/// An object, or the prefix that stands for a folder.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Object {
    bucket: Bucket,
    /// Parts with one `/` between them, and none at either end.
    key: String,
}

impl Object {
    pub(crate) fn root(bucket: Bucket) -> Self {
        Self { bucket, key: String::new() }
    }

    pub(crate) fn join(&self, name: &str) -> Self {
        let parts: Vec<_> = self.key.split('/').chain(name.split('/')).filter(|part| !part.is_empty()).collect();
        Self { bucket: self.bucket.clone(), key: parts.join("/") }
    }

    pub(crate) fn parent(&self) -> Option<Self> {
        let key = self.key.rsplit_once('/').map_or("", |(parent, _)| parent).to_owned();
        (!self.key.is_empty()).then(|| Self { bucket: self.bucket.clone(), key })
    }

    pub(crate) fn name(&self) -> &str {
        self.key.rsplit_once('/').map_or(&self.key, |(_, name)| name)
    }

    pub(crate) fn shares_bucket(&self, other: &Self) -> bool {
        self.bucket == other.bucket
    }

    fn address(&self) -> Result<(Arc<dyn ObjectStore>, Path)> {
        Ok((self.bucket.client()?, Path::parse(&self.key).map_err(Error::failed)?))
    }

    pub(crate) fn stat(&self) -> Result<Option<Entry>> {
        let (store, path) = self.address()?;
        if !self.key.is_empty()
            && let Some(meta) = wait(async { if_found(store.head(&path).await) })?
        {
            return Ok(Some(file_entry(&meta)));
        }
        let first = wait(async { store.list(Some(&path)).next().await.transpose() })?;
        Ok((first.is_some() || self.key.is_empty()).then(|| folder_entry(&path)))
    }

    pub(crate) fn read(&self) -> Result<Option<Bytes>> {
        let (store, path) = self.address()?;
        wait(async { if_found(async { store.get(&path).await?.bytes().await }.await) })
    }

    pub(crate) fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        let (store, path) = self.address()?;
        wait(store.get_range(&path, range))
    }

    pub(crate) fn put(&self, bytes: Vec<u8>) -> Result<()> {
        let (store, path) = self.address()?;
        wait(store.put(&path, bytes.into())).map(drop)
    }

    pub(crate) fn put_if_absent(&self, bytes: Vec<u8>) -> Result<bool> {
        let (store, path) = self.address()?;
        wait(async {
            match store.put_opts(&path, bytes.into(), PutMode::Create.into()).await {
                Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
                other => other.map(|_| true),
            }
        })
    }

    pub(crate) fn list(&self, keep: &mut dyn FnMut(&str) -> bool) -> Result<Vec<Entry>> {
        let (store, path) = self.address()?;
        let listing = wait(store.list_with_delimiter(Some(&path)))?;
        // Some tools mark a folder with an empty object under the folder's own name.
        let files = listing.objects.iter().filter(|meta| meta.location != path).map(file_entry);
        Ok(files.chain(listing.common_prefixes.iter().map(folder_entry)).filter(|entry| keep(&entry.name)).collect())
    }

    pub(crate) fn delete(&self) -> Result<()> {
        let (store, path) = self.address()?;
        wait(async { if_found(store.delete(&path).await) }).map(drop)
    }

    pub(crate) fn rename(&self, target: &Self) -> Result<bool> {
        let ((store, from), (_, to)) = (self.address()?, target.address()?);
        let copied = wait(async { if_found(store.copy(&from, &to).await) })?.is_some();
        if copied {
            self.delete()?;
        }
        Ok(copied)
    }
}

impl Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.key.is_empty() { self.bucket.fmt(f) } else { write!(f, "{}/{}", self.bucket, self.key) }
    }
}

fn file_entry(meta: &ObjectMeta) -> Entry {
    let name = meta.location.filename().unwrap_or_default().to_owned();
    Entry { name, size: meta.size, modified_ms: meta.last_modified.timestamp_millis(), is_folder: false }
}

fn folder_entry(path: &Path) -> Entry {
    Entry { name: path.filename().unwrap_or_default().to_owned(), size: 0, modified_ms: 0, is_folder: true }
}

/// An object on its way up: in one request if it is small, else in parts.
pub(crate) struct Upload {
    object: Object,
    buffer: Vec<u8>,
    parts: Option<Box<dyn MultipartUpload>>,
}

impl Upload {
    pub(crate) fn new(object: Object) -> Self {
        Self { object, buffer: Vec::new(), parts: None }
    }

    pub(crate) fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            if self.buffer.len() == PART_BYTES {
                self.send_part()?;
            }
            let (now, later) = bytes.split_at(bytes.len().min(PART_BYTES - self.buffer.len()));
            self.buffer.extend_from_slice(now);
            bytes = later;
        }
        Ok(())
    }

    fn send_part(&mut self) -> Result<&mut Box<dyn MultipartUpload>> {
        let parts = match self.parts.take() {
            Some(parts) => parts,
            None => {
                let (store, path) = self.object.address()?;
                wait(store.put_multipart(&path))?
            }
        };
        let (parts, part) = (self.parts.insert(parts), std::mem::take(&mut self.buffer));
        wait(async { parts.put_part(part.into()).await })?;
        Ok(parts)
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        if self.parts.is_none() {
            return self.object.put(std::mem::take(&mut self.buffer));
        }
        wait(self.send_part()?.complete())?;
        self.parts = None;
        Ok(())
    }
}

/// The parts of an abandoned upload show in no listing, so no later clean-up would find them.
impl Drop for Upload {
    fn drop(&mut self) {
        if let (Some(mut parts), Ok(runtime)) = (self.parts.take(), RUNTIME.as_ref().map_err(drop)) {
            runtime.spawn(async move { parts.abort().await });
        }
    }
}
