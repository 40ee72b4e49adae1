//! How large a result may grow. Functions such as `repeat` and `sequence` take their result's size from the data, so
//! without these one bad row could exhaust an executor's memory.

use tidewheel_error::{Error, Result};

use crate::errors::failure;

/// The longest string or binary value that a function makes.
const MAX_VALUE_BYTES: usize = 64 << 20;
/// The most bytes of such values that one call makes for a batch of rows.
const MAX_BATCH_BYTES: usize = 1 << 30;
/// The most array elements or map entries that one call makes for a batch of rows.
const MAX_BATCH_ELEMENTS: usize = 50_000_000;

#[inline]
pub(crate) fn check_value_bytes(bytes: usize) -> Result<()> {
    if bytes <= MAX_VALUE_BYTES { Ok(()) } else { Err(too_large(bytes, "bytes in one value", MAX_VALUE_BYTES)) }
}

#[inline]
pub(crate) fn check_batch_bytes(bytes: usize) -> Result<()> {
    if bytes <= MAX_BATCH_BYTES { Ok(()) } else { Err(too_large(bytes, "bytes for a batch of rows", MAX_BATCH_BYTES)) }
}

#[inline]
pub(crate) fn check_elements(elements: usize) -> Result<()> {
    if elements <= MAX_BATCH_ELEMENTS {
        return Ok(());
    }
    Err(too_large(elements, "elements for a batch of rows", MAX_BATCH_ELEMENTS))
}

#[cold]
fn too_large(size: usize, what: &str, limit: usize) -> Error {
    let advice = "Filter out the rows that ask for so much, or cap the size with `least`";
    failure("RESULT_TOO_LARGE", format_args!("a function would make {size} {what}; the limit is {limit}. {advice}"))
}
