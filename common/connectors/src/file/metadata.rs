//! Spark's hidden `_metadata` column, which says what file a row came from.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, StringViewArray, StructArray, TimestampMicrosecondArray};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use tidewheel_error::Result;
use tidewheel_functions::types::{self, STRING};

use super::partition::percent_escape;
use crate::format::InputFile;

/// What Java's `URI` escapes in a path.
const URI_SPECIALS: &str = " \"#%<>?[\\]^`{|}";

pub(super) fn field() -> FieldRef {
    Arc::new(Field::new_struct("_metadata", fields(), true))
}

fn fields() -> Fields {
    let fields = [
        ("file_path", STRING),
        ("file_name", STRING),
        ("file_size", DataType::Int64),
        ("file_block_start", DataType::Int64),
        ("file_block_length", DataType::Int64),
        ("file_modification_time", types::timestamp()),
    ];
    fields.into_iter().map(|(name, data_type)| Field::new(name, data_type, true)).collect()
}

/// The value for a part of a file, in an array of one row.
pub(super) fn value(file: &InputFile, range: &Range<u64>) -> Result<ArrayRef> {
    let text = |text: &str| Arc::new(StringViewArray::from(vec![percent_escape(text, URI_SPECIALS)])) as ArrayRef;
    let number = |number: u64| Arc::new(Int64Array::from(vec![number as i64])) as ArrayRef;
    let scheme = if file.location.as_local().is_some() { "file:" } else { "" };
    let modified = TimestampMicrosecondArray::from(vec![file.modified_ms.saturating_mul(1000)]);
    let columns = vec![
        text(&format!("{scheme}{}", file.location)),
        text(file.location.name()),
        number(file.len),
        number(range.start),
        number(range.end.min(file.len) - range.start),
        Arc::new(modified.with_data_type(types::timestamp())),
    ];
    Ok(Arc::new(StructArray::try_new(fields(), columns, None)?))
}
