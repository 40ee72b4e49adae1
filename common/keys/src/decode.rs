//! Key bytes to columns.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, BinaryBuilder, BinaryViewBuilder, BooleanBuilder, NullArray, NullBufferBuilder,
    make_array,
};
use arrow::buffer::{Buffer, MutableBuffer};
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use crate::codec::unsupported;

/// Builds one column.
pub(crate) struct Decoder {
    data_type: DataType,
    nulls: NullBufferBuilder,
    values: Values,
}

enum Values {
    Boolean(BooleanBuilder),
    Fixed {
        bytes: MutableBuffer,
        width: usize,
    },
    Text(BinaryViewBuilder),
    Binary(BinaryBuilder),
    /// An array's elements, or a map's entries, which are never null and so have no marker of their own.
    List {
        offsets: Vec<i32>,
        elements: Box<Decoder>,
        marked: bool,
    },
    Struct(Vec<Decoder>),
}

impl Decoder {
    pub(crate) fn new(data_type: &DataType, rows: usize) -> Result<Self> {
        let values = match data_type {
            DataType::Null => Values::Struct(Vec::new()),
            DataType::Boolean => Values::Boolean(BooleanBuilder::with_capacity(rows)),
            DataType::Utf8View => Values::Text(BinaryViewBuilder::with_capacity(rows)),
            DataType::Binary => Values::Binary(BinaryBuilder::with_capacity(rows, 0)),
            DataType::List(element) | DataType::Map(element, _) => Values::List {
                offsets: vec![0],
                elements: Box::new(Self::new(element.data_type(), rows)?),
                marked: matches!(data_type, DataType::List(_)),
            },
            DataType::Struct(fields) => {
                Values::Struct(fields.iter().map(|field| Self::new(field.data_type(), rows)).collect::<Result<_>>()?)
            }
            other => {
                let width = other.primitive_width().ok_or_else(|| unsupported(other))?;
                Values::Fixed { bytes: MutableBuffer::new(rows * width), width }
            }
        };
        Ok(Self { data_type: data_type.clone(), nulls: NullBufferBuilder::new(rows), values })
    }

    /// Takes one value off the front of a key, or gives `None` if the key is too short.
    #[inline]
    pub(crate) fn read(&mut self, key: &mut &[u8]) -> Option<()> {
        match read_number(key)?.checked_sub(1) {
            Some(length) => self.read_value(length, key),
            None => {
                self.push_null();
                Some(())
            }
        }
    }

    fn read_value(&mut self, length: usize, key: &mut &[u8]) -> Option<()> {
        self.nulls.append_non_null();
        match &mut self.values {
            Values::Boolean(builder) => builder.append_value(*key.split_off_first()? != 0),
            Values::Fixed { bytes, width } => bytes.extend_from_slice(key.split_off(..*width)?),
            Values::Text(builder) => builder.append_value(key.split_off(..length)?),
            Values::Binary(builder) => builder.append_value(key.split_off(..length)?),
            Values::List { offsets, elements, marked } => {
                (0..length).try_for_each(|_| if *marked { elements.read(key) } else { elements.read_value(0, key) })?;
                offsets.push(elements.nulls.len().try_into().ok()?);
            }
            Values::Struct(fields) => fields.iter_mut().try_for_each(|field| field.read(key))?,
        }
        Some(())
    }

    fn push_null(&mut self) {
        self.nulls.append_null();
        match &mut self.values {
            Values::Boolean(builder) => builder.append_null(),
            Values::Fixed { bytes, width } => bytes.extend_zeros(*width),
            Values::Text(builder) => builder.append_null(),
            Values::Binary(builder) => builder.append_null(),
            Values::List { offsets, .. } => offsets.extend_from_within(offsets.len() - 1..),
            Values::Struct(fields) => fields.iter_mut().for_each(Self::push_null),
        }
    }

    pub(crate) fn finish(mut self) -> Result<ArrayRef> {
        let rows = self.nulls.len();
        if self.data_type == DataType::Null {
            return Ok(Arc::new(NullArray::new(rows)));
        }
        let data = ArrayData::builder(self.data_type).len(rows).nulls(self.nulls.finish());
        let data = match self.values {
            Values::Boolean(mut builder) => return Ok(Arc::new(builder.finish())),
            Values::Text(mut builder) => return Ok(Arc::new(builder.finish().to_string_view()?)),
            Values::Binary(mut builder) => return Ok(Arc::new(builder.finish())),
            Values::Fixed { bytes, .. } => data.add_buffer(bytes.into()),
            Values::List { offsets, elements, .. } => {
                data.add_buffer(Buffer::from_vec(offsets)).add_child_data(elements.finish()?.to_data())
            }
            Values::Struct(fields) => {
                data.child_data(fields.into_iter().map(|field| Ok(field.finish()?.to_data())).collect::<Result<_>>()?)
            }
        };
        Ok(make_array(data.build()?))
    }
}

#[inline]
fn read_number(key: &mut &[u8]) -> Option<usize> {
    let mut number = 0;
    for shift in (0..35).step_by(7) {
        let byte = *key.split_off_first()?;
        number |= usize::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
