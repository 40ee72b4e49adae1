//! Strings that are parts of other strings, made without copying them.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, ByteView, NullBufferBuilder, StringViewArray};
use tidewheel_error::Result;

use crate::lists::Bounds;
use crate::rows::{Args, Row};
use crate::types::STRING;
use crate::{Binding, Expr};

/// The longest string that a view holds within itself.
const INLINE_BYTES: usize = 12;

/// Keeps so many of the lowest bytes.
const MASKS: [u128; INLINE_BYTES + 1] = {
    let mut masks = [0; INLINE_BYTES + 1];
    let mut bytes = 1;
    while bytes <= INLINE_BYTES {
        masks[bytes] = masks[bytes - 1] << 8 | 0xff;
        bytes += 1;
    }
    masks
};

/// Builds an array of parts of the strings of `source`, which shares its buffers.
pub(crate) struct Parts<'a> {
    source: &'a StringViewArray,
    views: Vec<u128>,
}

/// One string of a [`Parts`]' source, from which parts are cut.
pub(crate) struct Cutter<'a> {
    pub text: &'a str,
    view: u128,
    /// The source's buffer from the start of the text on; empty if the text is within the view.
    onwards: &'a [u8],
    views: &'a mut Vec<u128>,
}

impl<'a> Parts<'a> {
    pub fn new(source: &'a StringViewArray, capacity: usize) -> Self {
        Self { source, views: Vec::with_capacity(capacity) }
    }

    #[inline]
    pub fn cutter(&mut self, position: usize) -> Cutter<'_> {
        let view = self.source.views()[position];
        let ByteView { length, buffer_index, offset, .. } = view.into();
        let onwards = match length as usize {
            ..=INLINE_BYTES => &[],
            _ => &self.source.data_buffers()[buffer_index as usize][offset as usize..],
        };
        Cutter { text: self.source.value(position), view, onwards, views: &mut self.views }
    }

    #[allow(unsafe_code)]
    pub fn finish(self, mut nulls: NullBufferBuilder) -> ArrayRef {
        let nulls = nulls.finish();
        assert!(nulls.as_ref().is_none_or(|nulls| nulls.len() == self.views.len()));
        // SAFETY: each view is empty or comes from `Cutter::cut`, which makes it from a checked `str` slice of a value
        // of `source`. It holds those bytes, zero-padded, or points at them in the buffers that are shared here.
        Arc::new(unsafe {
            StringViewArray::new_unchecked(self.views.into(), self.source.data_buffers().clone(), nulls)
        })
    }
}

impl Cutter<'_> {
    /// Adds the part at a range of bytes.
    #[inline]
    pub fn cut(&mut self, range: Range<usize>) {
        let (start, length) = (range.start, self.text[range].len());
        // One wide read and a mask take the place of a copy whose length the processor cannot predict.
        let ahead = match self.onwards.get(start..).and_then(<[u8]>::first_chunk) {
            Some(bytes) => u128::from_le_bytes(*bytes),
            None if self.onwards.is_empty() => self.view >> 32 >> (8 * start),
            None => self.onwards[start..].iter().rfold(0, |bits, &byte| bits << 8 | u128::from(byte)),
        };
        self.views.push(match length {
            ..=INLINE_BYTES => (ahead & MASKS[length]) << 32 | length as u128,
            _ => {
                let whole = ByteView::from(self.view);
                ByteView { length: length as u32, prefix: ahead as u32, offset: whole.offset + start as u32, ..whole }
                    .into()
            }
        });
    }
}

impl Args<'_> {
    /// For each row, the range of its first argument that `find` gives.
    pub fn each_part(&self, mut find: impl FnMut(Row<'_>, &str) -> Result<Option<Range<usize>>>) -> Result<ArrayRef> {
        let mut parts = Parts::new(self.inner(0).as_string_view(), self.rows);
        let mut nulls = NullBufferBuilder::new(self.rows);
        self.visit(|row| {
            if let Some(row) = row {
                let mut cutter = parts.cutter(row.at(0));
                if let Some(range) = find(row, cutter.text)? {
                    cutter.cut(range);
                    nulls.append_non_null();
                    return Ok(());
                }
            }
            parts.views.push(0);
            nulls.append_null();
            Ok(())
        })?;
        Ok(parts.finish(nulls))
    }

    /// For each row, an array of the parts that `cut` takes from its first argument.
    pub fn each_parts(&self, mut cut: impl FnMut(Row<'_>, &mut Cutter<'_>) -> Result<()>) -> Result<ArrayRef> {
        let mut parts = Parts::new(self.inner(0).as_string_view(), self.rows * 4);
        let mut bounds = Bounds::new(self.rows);
        self.visit(|row| {
            if let Some(row) = row {
                cut(row, &mut parts.cutter(row.at(0)))?;
            }
            bounds.close(parts.views.len(), row.is_some())
        })?;
        bounds.assemble(self.data_type, parts.finish(NullBufferBuilder::new(0)))
    }
}

impl Binding<'_> {
    /// Ends with a strict function that gives a range of its first argument.
    pub(crate) fn map_part(self, find: impl Fn(Row<'_>, &str) -> Range<usize> + Send + Sync + 'static) -> Result<Expr> {
        self.strict(STRING, move |args: &Args<'_>| args.each_part(|row, text| Ok(Some(find(row, text)))))
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Array;

    use super::*;

    #[test]
    fn every_part_is_a_valid_view() {
        let texts = ["skipped by the slice", "short", "a string that is too long to be inline", "añb→c and a tail"];
        let source = StringViewArray::from_iter_values(texts).slice(1, 3);
        let (mut parts, mut expected) = (Parts::new(&source, 0), Vec::new());
        for (position, text) in texts[1..].iter().enumerate() {
            for range in (0..=text.len()).flat_map(|start| (start..=text.len()).map(move |end| start..end)) {
                if let Some(part) = text.get(range.clone()) {
                    parts.cutter(position).cut(range);
                    expected.push(part);
                }
            }
        }
        let array = parts.finish(NullBufferBuilder::new(0));
        array.to_data().validate_full().unwrap();
        assert_eq!(array.as_string_view().iter().flatten().collect::<Vec<_>>(), expected);
    }
}
