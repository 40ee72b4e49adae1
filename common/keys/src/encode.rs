//! Columns to key bytes.

use arrow::array::{Array, AsArray, BinaryArray, BooleanArray, StringViewArray};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::{DataType, Float32Type, Float64Type};
use tidewheel_error::Result;

use crate::codec::unsupported;
use crate::keys::{Cell, INLINE, Keys, little_endian};

/// The longest string that an Arrow view holds in itself.
const VIEW_INLINE: usize = 12;

/// One column, with its type already looked up.
pub(crate) struct Encoder<'a> {
    nulls: Option<NullBuffer>,
    values: Values<'a>,
}

enum Values<'a> {
    Boolean(&'a BooleanArray),
    Fixed { bytes: Buffer, width: usize },
    Text(&'a StringViewArray),
    Binary(&'a BinaryArray),
    List { offsets: &'a [i32], parts: Vec<Encoder<'a>> },
    Struct(Vec<Encoder<'a>>),
}

impl<'a> Encoder<'a> {
    pub(crate) fn new(array: &'a dyn Array) -> Result<Self> {
        let values = match array.data_type() {
            DataType::Null => Values::Struct(Vec::new()),
            DataType::Boolean => Values::Boolean(array.as_boolean()),
            // Adding zero turns negative zero into zero, and changes no other number.
            DataType::Float32 => {
                let values = array.as_primitive::<Float32Type>().values().iter();
                let bits = values.map(|x| if x.is_nan() { 0x7FC0_0000 } else { (x + 0.0).to_bits() });
                Values::Fixed { bytes: bits.collect(), width: 4 }
            }
            DataType::Float64 => {
                let values = array.as_primitive::<Float64Type>().values().iter();
                let bits = values.map(|x| if x.is_nan() { 0x7FF8 << 48 } else { (x + 0.0).to_bits() });
                Values::Fixed { bytes: bits.collect(), width: 8 }
            }
            DataType::Utf8View => Values::Text(array.as_string_view()),
            DataType::Binary => Values::Binary(array.as_binary()),
            DataType::List(_) => {
                let list = array.as_list::<i32>();
                Values::List { offsets: list.value_offsets(), parts: vec![Self::new(list.values())?] }
            }
            DataType::Map(..) => {
                let map = array.as_map();
                Values::List {
                    offsets: map.value_offsets(),
                    parts: vec![Self::new(map.keys())?, Self::new(map.values())?],
                }
            }
            DataType::Struct(_) => {
                Values::Struct(array.as_struct().columns().iter().map(|field| Self::new(field)).collect::<Result<_>>()?)
            }
            other => {
                let width = other.primitive_width().ok_or_else(|| unsupported(other))?;
                let data = array.to_data();
                Values::Fixed {
                    bytes: data.buffers()[0].slice_with_length(data.offset() * width, data.len() * width),
                    width,
                }
            }
        };
        Ok(Self { nulls: array.logical_nulls().filter(|nulls| nulls.null_count() > 0), values })
    }

    #[inline]
    pub(crate) fn write(&self, row: usize, key: &mut Vec<u8>) {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return key.push(0);
        }
        match &self.values {
            Values::Boolean(array) => key.extend([1, u8::from(array.value(row))]),
            Values::Fixed { bytes, width } => {
                key.push(1);
                key.extend_from_slice(&bytes[row * width..][..*width]);
            }
            Values::Text(array) => write_bytes(array.value(row).as_bytes(), key),
            Values::Binary(array) => write_bytes(array.value(row), key),
            Values::List { offsets, parts } => {
                let elements = offsets[row] as usize..offsets[row + 1] as usize;
                write_length(elements.len(), key);
                elements.for_each(|element| parts.iter().for_each(|part| part.write(element, key)));
            }
            Values::Struct(fields) => {
                key.push(1);
                fields.iter().for_each(|field| field.write(row, key));
            }
        }
    }

    /// The same bytes as [`write`](Self::write) gives, made with shifts alone, for the commonest whole keys:
    /// one number or one string.
    pub(crate) fn whole_keys(&self) -> Option<Keys> {
        let mut keys = match &self.values {
            Values::Fixed { bytes, width: width @ ..INLINE } => {
                let cells =
                    bytes.chunks_exact(*width).map(|value| Cell::inline(little_endian(value) << 8 | 1, width + 1));
                Keys { cells: cells.collect(), long: Vec::new() }
            }
            Values::Text(array) => text_keys(array),
            _ => return None,
        };
        if let Some(nulls) = &self.nulls {
            (!nulls.inner()).set_indices().for_each(|row| keys.cells[row] = Cell::inline(0, 1));
        }
        Some(keys)
    }
}

fn text_keys(array: &StringViewArray) -> Keys {
    let mut keys = Keys { cells: Vec::with_capacity(array.len()), long: Vec::new() };
    let mut key = Vec::new();
    for (row, view) in array.views().iter().enumerate() {
        let length = *view as u32 as usize;
        if length <= VIEW_INLINE {
            keys.cells.push(Cell::inline(view >> 32 << 8 | (length + 1) as u128, length + 1));
        } else {
            key.clear();
            write_bytes(array.value(row).as_bytes(), &mut key);
            keys.push(&key);
        }
    }
    keys
}

#[inline]
fn write_bytes(bytes: &[u8], key: &mut Vec<u8>) {
    write_length(bytes.len(), key);
    key.extend_from_slice(bytes);
}

#[inline]
fn write_length(length: usize, key: &mut Vec<u8>) {
    let mut rest = length + 1;
    while rest >= 0x80 {
        key.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    key.push(rest as u8);
}
