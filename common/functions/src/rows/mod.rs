//! Kernels that compute their arguments first, and the loops that turn a closure over one [`Row`] into such a kernel.
//! The closure is compiled into its loop.

mod row;

use std::fmt::{self, Debug};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BinaryBuilder, NullBufferBuilder, StringViewBuilder};
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use row::Column;
pub(crate) use row::Row;

use crate::limits::{check_batch_bytes, check_value_bytes};
use crate::native::Native;
use crate::types::{BINARY, STRING};
use crate::{Binding, Expr, Input, Kernel, Value, lists};

/// What an eager kernel does with its arguments.
pub(crate) trait Body: Fn(&Args<'_>) -> Result<ArrayRef> + Send + Sync + 'static {}
impl<F: Fn(&Args<'_>) -> Result<ArrayRef> + Send + Sync + 'static> Body for F {}

impl Binding<'_> {
    /// Ends with a kernel that sees null arguments.
    pub(crate) fn eager(self, data_type: DataType, body: impl Body) -> Result<Expr> {
        self.kernel(
            data_type.clone(),
            Arc::new(Eager { body: Box::new(body), strict: false, backwards: false, data_type }),
        )
    }

    /// Ends with a kernel whose result is null wherever an argument is. Its loops skip those rows.
    pub(crate) fn strict(self, data_type: DataType, body: impl Body) -> Result<Expr> {
        self.strict_in_order(false, data_type, body)
    }

    /// As [`Self::strict`]. If `backwards`, the last argument is computed first, as a divisor is.
    pub(crate) fn strict_in_order(self, backwards: bool, data_type: DataType, body: impl Body) -> Result<Expr> {
        self.kernel(data_type.clone(), Arc::new(Eager { body: Box::new(body), strict: true, backwards, data_type }))
    }

    /// Ends with a strict function of a row that always has a value.
    pub(crate) fn map<T: Native>(
        self,
        data_type: DataType,
        function: impl Fn(Row<'_>) -> T + Send + Sync + 'static,
    ) -> Result<Expr> {
        self.try_map(data_type, move |row| Ok(Some(function(row))))
    }

    /// Ends with a strict function of a row that may fail or give null.
    pub(crate) fn try_map<T: Native>(
        self,
        data_type: DataType,
        function: impl Fn(Row<'_>) -> Result<Option<T>> + Send + Sync + 'static,
    ) -> Result<Expr> {
        self.strict(data_type, move |args: &Args<'_>| args.each(&function))
    }

    /// Ends with a strict function of a row that writes a string.
    pub(crate) fn map_text(self, function: impl Fn(Row<'_>, &mut String) + Send + Sync + 'static) -> Result<Expr> {
        self.try_text(move |row, out| {
            function(row, out);
            Ok(true)
        })
    }

    /// As [`Self::map_text`], for one that may fail, or give null by returning false.
    pub(crate) fn try_text(
        self,
        function: impl Fn(Row<'_>, &mut String) -> Result<bool> + Send + Sync + 'static,
    ) -> Result<Expr> {
        self.strict(STRING, move |args: &Args<'_>| args.each_text(&function))
    }

    /// As [`Self::try_text`], for bytes.
    pub(crate) fn try_bytes(
        self,
        function: impl Fn(Row<'_>, &mut Vec<u8>) -> Result<bool> + Send + Sync + 'static,
    ) -> Result<Expr> {
        self.strict(BINARY, move |args: &Args<'_>| args.each_bytes(&function))
    }
}

struct Eager {
    body: Box<dyn Body>,
    strict: bool,
    backwards: bool,
    data_type: DataType,
}

impl Kernel for Eager {
    fn evaluate(&self, arguments: &[Expr], input: &Input<'_>) -> Result<Value> {
        let mut values: Vec<Value> = Vec::with_capacity(arguments.len());
        for step in 0..arguments.len() {
            let argument = &arguments[if self.backwards { arguments.len() - 1 - step } else { step }];
            // Spark does not compute an argument on a row where an earlier one was null, so it cannot fail there.
            let may_fail = self.strict && argument.as_call().is_some();
            let value = match may_fail.then(|| nulls_of(&values, input.rows())).flatten() {
                Some(nulls) => argument.value_where(input, nulls.inner())?,
                None => argument.value(input)?,
            };
            values.push(match value {
                Value::Array(array) => Value::Array(lists::compact(&array)?),
                Value::Scalar(array) => Value::Scalar(lists::compact(&array)?),
            });
        }
        if self.backwards {
            values.reverse();
        }
        let constant = values.iter().all(|value| matches!(value, Value::Scalar(_)));
        let rows = if constant { 1 } else { input.rows() };
        let nulls = if self.strict { nulls_of(&values, rows) } else { None };
        let result = (self.body)(&Args { values: &values, rows, nulls, data_type: &self.data_type })?;
        Ok(if constant { Value::Scalar(result) } else { Value::Array(result) })
    }

    fn propagates_nulls(&self) -> bool {
        self.strict
    }
}

impl Debug for Eager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Eager")
    }
}

/// The rows in which some value is null.
fn nulls_of(values: &[Value], rows: usize) -> Option<NullBuffer> {
    let with_nulls = values.iter().filter(|value| value.inner().logical_null_count() > 0);
    with_nulls.map(|value| value.validity(rows)).reduce(|a, b| &a & &b).map(NullBuffer::new)
}

/// A call's arguments, computed. Arrays and maps among them are [`lists::compact`].
pub(crate) struct Args<'a> {
    pub values: &'a [Value],
    /// 1 if every argument is a scalar.
    pub rows: usize,
    /// The rows that the loops skip and make null.
    pub nulls: Option<NullBuffer>,
    /// The result's type.
    pub data_type: &'a DataType,
}

impl<'a> Args<'a> {
    /// Runs a strict kernel's `body` on one array.
    pub fn with<T>(array: &ArrayRef, data_type: &DataType, body: impl FnOnce(&Args<'_>) -> T) -> T {
        let values = [Value::Array(array.clone())];
        body(&Args { values: &values, rows: array.len(), nulls: array.logical_nulls(), data_type })
    }

    /// The same arguments, with the rows skipped in which one at `positions` is null.
    pub fn requiring(&self, positions: &[usize]) -> Self {
        let required: Vec<_> = positions.iter().filter_map(|&position| self.values.get(position).cloned()).collect();
        Self { nulls: nulls_of(&required, self.rows), ..*self }
    }

    /// An argument as it is held. [`Row::at`] gives a row's position in it.
    pub fn inner(&self, position: usize) -> &'a ArrayRef {
        self.values[position].inner()
    }

    /// An argument with a value for each row.
    pub fn array(&self, position: usize) -> Result<ArrayRef> {
        self.values[position].clone().into_array(self.rows)
    }

    pub fn arrays(&self) -> Result<Vec<ArrayRef>> {
        (0..self.values.len()).map(|position| self.array(position)).collect()
    }

    /// Calls `visit` for each row in order, with `None` for a skipped one.
    #[inline]
    pub fn visit(&self, mut visit: impl FnMut(Option<Row<'_>>) -> Result<()>) -> Result<()> {
        let columns: Vec<_> = self.values.iter().map(Column::of).collect();
        for index in 0..self.rows {
            let live = self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(index));
            visit(live.then_some(Row { columns: &columns, index }))?;
        }
        Ok(())
    }

    pub fn each<T: Native>(&self, mut function: impl FnMut(Row<'_>) -> Result<Option<T>>) -> Result<ArrayRef> {
        let mut values = Vec::with_capacity(self.rows);
        let mut nulls = NullBufferBuilder::new(self.rows);
        self.visit(|row| {
            let value = row.map_or(Ok(None), &mut function)?;
            nulls.append(value.is_some());
            values.push(value.unwrap_or_default());
            Ok(())
        })?;
        Ok(T::array(values, nulls.finish(), self.data_type))
    }

    pub fn each_text(&self, mut function: impl FnMut(Row<'_>, &mut String) -> Result<bool>) -> Result<ArrayRef> {
        let mut builder = StringViewBuilder::with_capacity(self.rows);
        let (mut text, mut total) = (String::new(), 0);
        self.visit(|row| {
            text.clear();
            let valid = row.map_or(Ok(false), |row| function(row, &mut text))?;
            count_bytes(text.len(), &mut total)?;
            builder.append_option(valid.then_some(&text));
            Ok(())
        })?;
        Ok(Arc::new(builder.finish()))
    }

    pub fn each_bytes(&self, mut function: impl FnMut(Row<'_>, &mut Vec<u8>) -> Result<bool>) -> Result<ArrayRef> {
        let mut builder = BinaryBuilder::with_capacity(self.rows, 0);
        let (mut bytes, mut total) = (Vec::new(), 0);
        self.visit(|row| {
            bytes.clear();
            let valid = row.map_or(Ok(false), |row| function(row, &mut bytes))?;
            count_bytes(bytes.len(), &mut total)?;
            builder.append_option(valid.then_some(&bytes));
            Ok(())
        })?;
        Ok(Arc::new(builder.finish()))
    }
}

#[inline]
fn count_bytes(bytes: usize, total: &mut usize) -> Result<()> {
    *total += bytes;
    check_value_bytes(bytes)?;
    check_batch_bytes(*total)
}
