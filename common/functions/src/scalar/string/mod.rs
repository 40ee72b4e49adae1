//! Functions of strings, and of binary values where Spark treats them alike. Positions count characters from 1.

pub(super) mod edit;
pub(super) mod encoding;
mod java_regex;
pub(super) mod matching;
pub(super) mod numbers;
pub(super) mod printf;
mod regex_syntax;
pub(super) mod search;
pub(super) mod split;
pub(super) mod url;

use arrow::datatypes::DataType;

use crate::Binding;
use crate::types::{BINARY, STRING};

/// The number of characters.
#[inline]
fn length(text: &str) -> i64 {
    text.chars().count() as i64
}

/// The byte at which the character after the first `chars` starts, or the end.
#[inline]
fn byte_offset(text: &str, chars: i64) -> usize {
    let chars = chars.max(0) as usize;
    match text.as_bytes().get(..chars) {
        None => text.len(),
        Some(start) if start.is_ascii() => chars,
        Some(_) => text.char_indices().nth(chars).map_or(text.len(), |(offset, _)| offset),
    }
}

/// `BINARY` if the first `count` arguments are, and `STRING` if not.
fn string_or_binary(b: &Binding<'_>, count: usize) -> DataType {
    if count > 0 && (0..count).all(|position| b.data_type(position) == BINARY) { BINARY } else { STRING }
}
