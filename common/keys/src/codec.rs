//! The stored form of a key.

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};

use crate::decode::Decoder;
use crate::encode::Encoder;
use crate::keys::Keys;

/// Encodes and decodes keys of one list of types. A key is its columns' values, one after another:
///
/// | Value | Bytes |
/// | --- | --- |
/// | null | 0 |
/// | boolean, number, date, time, interval | 1, then the value in little-endian order |
/// | string, binary | its length plus one as a LEB128 number, then its bytes |
/// | array, map | its length plus one as a LEB128 number, then each element, or each key and value |
/// | struct | 1, then each field |
///
/// Negative zero is written as zero, and every NaN as the same one. The bytes do not sort as the values do.
#[derive(Clone, Debug)]
pub struct KeyCodec {
    types: Vec<DataType>,
}

impl KeyCodec {
    /// A codec for keys of these types.
    pub fn new(types: &[DataType]) -> Self {
        Self { types: types.to_vec() }
    }

    /// The key of each of `rows` rows.
    pub fn encode(&self, columns: &[ArrayRef], rows: usize) -> Result<Keys> {
        if columns.len() != self.types.len() || columns.iter().any(|column| column.len() != rows) {
            return Err(Error::internal("key columns do not fit their codec"));
        }
        let encoders = columns.iter().map(|column| Encoder::new(column)).collect::<Result<Vec<_>>>()?;
        if encoders.is_empty() {
            return Ok(Keys::empty(rows));
        }
        if let [only] = &encoders[..]
            && let Some(keys) = only.whole_keys()
        {
            return Ok(keys);
        }
        let mut keys = Keys { cells: Vec::with_capacity(rows), long: Vec::new() };
        let mut key = Vec::new();
        for row in 0..rows {
            key.clear();
            encoders.iter().for_each(|encoder| encoder.write(row, &mut key));
            keys.push(&key);
        }
        Ok(keys)
    }

    /// The columns that these keys were made from.
    pub fn decode<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> Result<Vec<ArrayRef>> {
        let rows = keys.size_hint().0;
        let mut decoders = self.types.iter().map(|each| Decoder::new(each, rows)).collect::<Result<Vec<_>>>()?;
        for mut key in keys {
            if !decoders.iter_mut().all(|decoder| decoder.read(&mut key).is_some()) || !key.is_empty() {
                return Err(Error::internal(format_args!("a key does not hold the types {:?}", self.types)));
            }
        }
        decoders.into_iter().map(Decoder::finish).collect()
    }
}

pub(crate) fn unsupported(data_type: &DataType) -> Error {
    Error::failed(format_args!("a value of type {data_type} cannot be a key"))
}
