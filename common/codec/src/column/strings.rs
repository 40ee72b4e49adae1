//! Builds a STRING column without copying text that lies in the block being read.

use std::mem::{replace, take};
use std::sync::Arc;

use arrow::array::{ArrayRef, StringViewArray};
use arrow::buffer::{Buffer, NullBuffer};
use bytes::Bytes;
use tidewheel_error::Result;

use super::offset;

/// A view holds a string of up to this many bytes in itself.
const INLINE_BYTES: usize = 12;

/// The buffers of a finished array.
const SOURCE: u128 = 0;
const COPIED: u128 = 1;

/// Every view is made from a `&str` by [`Strings::push`], and names those very bytes.
#[derive(Debug, Default)]
pub(crate) struct Strings {
    views: Vec<u128>,
    /// The block, of less than 2 GiB.
    source: Bytes,
    /// Whether a view points into `source`. If none does, the array need not keep the block alive.
    uses_source: bool,
    copied: Vec<u8>,
}

impl Strings {
    /// Names the block that the next strings will mostly be slices of. It is let go by [`Strings::finish`].
    pub(crate) fn attach(&mut self, block: &Bytes) {
        if !self.uses_source && i32::try_from(block.len()).is_ok() {
            self.source = block.clone();
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.views.len()
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, text: &str) {
        let start = text.as_ptr().addr().wrapping_sub(self.source.as_ptr().addr());
        let rest = self.source.get(start..).filter(|rest| rest.len() >= text.len());
        let view = match rest.and_then(<[u8]>::first_chunk) {
            // Loading 16 bytes and masking them takes no branch on the length.
            Some(head) if text.len() <= INLINE_BYTES => {
                (u128::from_le_bytes(*head) & ((1 << (8 * text.len())) - 1)) << 32 | text.len() as u128
            }
            Some(head) => {
                self.uses_source = true;
                long_view(text.len(), u128::from_le_bytes(*head), SOURCE, start)
            }
            None => self.copy(text.as_bytes()),
        };
        self.views.push(view);
    }

    #[inline(never)]
    fn copy(&mut self, text: &[u8]) -> u128 {
        let mut head = [0; 16];
        let known = text.len().min(INLINE_BYTES);
        head[..known].copy_from_slice(&text[..known]);
        let head = u128::from_le_bytes(head);
        if text.len() <= INLINE_BYTES {
            return head << 32 | text.len() as u128;
        }
        self.copied.extend_from_slice(text);
        long_view(text.len(), head, COPIED, self.copied.len() - text.len())
    }

    /// Appends printed text. Printers write bytes, so this has to check that they are UTF-8.
    pub(crate) fn push_utf8(&mut self, text: &[u8]) {
        match simdutf8::basic::from_utf8(text) {
            Ok(text) => self.push(text),
            Err(_) => self.push(&String::from_utf8_lossy(text)),
        }
    }

    pub(crate) fn push_empty(&mut self) {
        self.views.push(0);
    }

    pub(crate) fn truncate(&mut self, rows: usize) {
        self.views.truncate(rows);
    }

    #[allow(unsafe_code)]
    pub(crate) fn finish(&mut self, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
        let rows = self.views.len();
        let views = replace(&mut self.views, Vec::with_capacity(rows));
        let (source, copied) = (take(&mut self.source), take(&mut self.copied));
        let source = if take(&mut self.uses_source) { Buffer::from(source) } else { Buffer::default() };
        offset(copied.len())?;
        assert!(nulls.as_ref().is_none_or(|nulls| nulls.len() == rows), "one validity bit for each view");
        let buffers = if copied.is_empty() { vec![source] } else { vec![source, Buffer::from_vec(copied)] };
        // SAFETY: each view holds or points at the bytes of a `&str`, which `push` found inside the immutable
        // `source` or appended to `copied`. Both are under 2 GiB, so no length or offset was cut short, and
        // `attach` never replaces a source that a view points into.
        Ok(Arc::new(unsafe { StringViewArray::new_unchecked(views.into(), buffers.into(), nulls) }))
    }
}

#[inline(always)]
fn long_view(length: usize, head: u128, buffer: u128, start: usize) -> u128 {
    u128::from(length as u32) | u128::from(head as u32) << 32 | buffer << 64 | u128::from(start as u32) << 96
}
