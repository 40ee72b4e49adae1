//! Counting state and buffers against `--memory`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{Array, ArrayRef, AsArray};
use tidewheel_error::{Error, Result};

/// The memory that all of an executor's queries share.
#[derive(Debug)]
pub(crate) struct MemoryPool {
    limit: usize,
    used: AtomicUsize,
}

impl MemoryPool {
    pub(crate) fn new(limit: Option<u64>) -> Arc<Self> {
        let limit = limit.and_then(|bytes| bytes.try_into().ok()).unwrap_or(usize::MAX);
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    /// An empty share, for something that an error will call `owner`.
    pub(crate) fn share(self: &Arc<Self>, owner: impl Into<String>) -> Share {
        Share { pool: self.clone(), owner: owner.into(), bytes: 0 }
    }
}

/// What one operator or buffer holds. Dropping it gives that back.
#[derive(Debug)]
pub(crate) struct Share {
    pool: Arc<MemoryPool>,
    owner: String,
    bytes: usize,
}

impl Share {
    /// Records what the owner now holds. Fails if it grew and the pool is over its limit.
    pub(crate) fn set(&mut self, bytes: usize) -> Result<()> {
        let grew = bytes > self.bytes;
        let used = self.record(bytes);
        if !grew || used <= self.pool.limit {
            return Ok(());
        }
        let megabytes = |bytes: usize| format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20));
        Err(Error::failed(format!(
            "out of memory: {} needs {}, which makes {} in all, over the limit of {}. Run again with a larger \
             --memory or more executors, or bound the state with a watermark; the query resumes from its last commit",
            self.owner,
            megabytes(bytes),
            megabytes(used),
            megabytes(self.pool.limit),
        )))
    }

    /// Records what the owner now holds, over the limit or not. Returns what the pool holds.
    pub(crate) fn record(&mut self, bytes: usize) -> usize {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        self.pool.used.fetch_add(change, Ordering::Relaxed).wrapping_add(change)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.record(0);
    }
}

/// The memory that these columns use. Text that they only share with other rows is left out.
pub(crate) fn column_bytes(columns: &[ArrayRef]) -> usize {
    let bytes = |column: &ArrayRef| match column.as_string_view_opt() {
        Some(text) if text.data_buffers().is_empty() => text.len() * size_of::<u128>(),
        Some(text) => text.len() * size_of::<u128>() + text.total_buffer_bytes_used(),
        None => match column.data_type().primitive_width() {
            Some(width) => column.len() * width,
            None => column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_array_memory_size()),
        },
    };
    columns.iter().map(bytes).sum()
}
