//! Casts between arrays, between maps and between structs.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};

use super::Caster;
use crate::errors::failure;
use crate::lists;

impl Caster {
    pub(super) fn cast_nested(&self, array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
        match to {
            DataType::Struct(fields) => {
                let cast = |(position, to): (usize, &DataType)| self.cast(&lists::field(array, position)?, to);
                let columns = fields.iter().map(|field| field.data_type()).enumerate().map(cast);
                let columns: Vec<_> = columns.collect::<Result<_>>()?;
                if fields.iter().zip(&columns).any(|(field, column)| !field.is_nullable() && column.null_count() > 0) {
                    return Err(failure("NULL_MAP_KEY", "a map's key was cast to NULL. Cast it to a wider type"));
                }
                lists::structure(to, columns, array.as_struct().nulls().cloned(), array.len())
            }
            DataType::List(item) | DataType::Map(item, _) => {
                let array = lists::compact(array)?;
                let items = self.cast(&lists::items(&array), item.data_type())?;
                lists::assemble(to, lists::offsets(&array).clone(), items, array.nulls().cloned())
            }
            _ => Err(Error::internal(format_args!("there is no cast from {} to {to}", array.data_type()))),
        }
    }
}
