//! Values of any type as bytes, for accumulators that keep or compare whole values.
//!
//! The bytes are Arrow's row format, which may change between releases. They live only in memory: state is
//! unpacked into ordinary arrays before it is stored.

use arrow::array::{ArrayRef, new_null_array};
use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, Rows, SortField};
use tidewheel_error::Result;
use tidewheel_functions::Expr;
use tidewheel_functions::compare::normalize;

/// Packs rows of given types into bytes, and back.
#[derive(Debug)]
pub(crate) struct Packer {
    types: Vec<DataType>,
    converter: RowConverter,
}

impl Packer {
    /// A packer whose keys sort in ascending order, with nulls first.
    pub fn new(types: &[DataType]) -> Result<Self> {
        Self::ordered(types.iter().map(|data_type| (data_type.clone(), SortOptions::default())))
    }

    /// A packer whose keys sort in the given order.
    pub fn ordered(order: impl IntoIterator<Item = (DataType, SortOptions)>) -> Result<Self> {
        let (types, fields) = order
            .into_iter()
            .map(|(data_type, options)| (data_type.clone(), SortField::new_with_options(data_type, options)))
            .unzip();
        Ok(Self { types, converter: RowConverter::new(fields)? })
    }

    /// A packer for the values of these expressions.
    pub fn of(inputs: &[Expr]) -> Result<Self> {
        Self::new(&inputs.iter().map(|input| input.data_type().clone()).collect::<Vec<_>>())
    }

    pub fn types(&self) -> &[DataType] {
        &self.types
    }

    /// Bytes that unpack to exactly these values.
    pub fn pack(&self, columns: &[ArrayRef]) -> Result<Rows> {
        Ok(self.converter.convert_columns(columns)?)
    }

    /// Bytes that compare as Spark compares these values.
    pub fn keys(&self, columns: &[ArrayRef]) -> Result<Rows> {
        self.pack(&columns.iter().map(normalize).collect::<Vec<_>>())
    }

    pub fn unpack<'a>(&self, rows: impl Iterator<Item = &'a [u8]>) -> Result<Vec<ArrayRef>> {
        let parser = self.converter.parser();
        let rows: Vec<_> = rows.map(|bytes| parser.parse(bytes)).collect();
        Ok(self.converter.convert_rows(rows)?)
    }

    /// As [`unpack`](Self::unpack), with a row of nulls for each `None`.
    pub fn unpack_or_null<'a>(&self, rows: impl Iterator<Item = Option<&'a [u8]>>) -> Result<Vec<ArrayRef>> {
        let nulls = self.pack(&self.types.iter().map(|data_type| new_null_array(data_type, 1)).collect::<Vec<_>>())?;
        let null = nulls.row(0).data();
        self.unpack(rows.map(|bytes| bytes.unwrap_or(null)))
    }
}

/// Whether a type, or any type within it, passes the test.
pub(crate) fn contains(data_type: &DataType, test: fn(&DataType) -> bool) -> bool {
    test(data_type)
        || match data_type {
            DataType::List(field) | DataType::Map(field, _) => contains(field.data_type(), test),
            DataType::Struct(fields) => fields.iter().any(|field| contains(field.data_type(), test)),
            _ => false,
        }
}
