//! Scalar functions, and table functions, which are scalar functions that give an array of rows.

use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, StructArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, Fields};
use tidewheel_error::{Context, Result};
use tidewheel_functions::types::{element_field, list_of, parse_schema, parse_type};

use super::{conform, parse_types};
use crate::user_code::UserCode;
use crate::{Outcome, Row, Tidewheel, Value};

impl Tidewheel {
    /// Adds a function of one row, for `map` and `filter`. Several arguments come as a tuple.
    ///
    /// A row with a null where there is no `Option` gives null, with no call. The same arguments must always give
    /// the same result: a batch may be run again, and a call on constants is made only once.
    ///
    /// ```
    /// # use tidewheel::*;
    /// let program = Tidewheel::new().scalar("clip", |(text, length): (String, i32)| {
    ///     Ok(text.chars().take(length.try_into()?).collect::<String>())
    /// });
    /// ```
    #[must_use]
    pub fn scalar<A: Row, R: Value>(
        self,
        name: &str,
        function: impl Fn(A) -> Outcome<R> + Send + Sync + 'static,
    ) -> Self {
        self.register_scalar(name, Ok((A::data_types(), R::data_type())), move |arguments, rows| {
            let results = A::from_columns(arguments, rows).into_iter().map(|row| row.map(&function).transpose());
            Ok(R::to_array(results.collect::<Outcome<_>>()?))
        })
    }

    /// Adds a scalar function over Arrow arrays. It gets an array for each argument, cast to these SQL types, and
    /// returns an array of the same length.
    #[must_use]
    pub fn scalar_arrays(
        self,
        name: &str,
        arguments: &[&str],
        result: &str,
        function: impl Fn(&[ArrayRef]) -> Outcome<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        let types = parse_types(arguments).and_then(|arguments| Ok((arguments, parse_type(result)?)));
        self.register_scalar(name, types, move |arguments, _| function(arguments))
    }

    /// Adds a function from one row to any number, for `flatMap`. SQL calls it as it calls `explode`: in the
    /// `SELECT` list or a `LATERAL VIEW`. A row with a null where there is no `Option` gives no rows.
    ///
    /// ```
    /// # use tidewheel::*;
    /// let program = Tidewheel::new().table_function("words", ["word"], |line: String| {
    ///     Ok(line.split_whitespace().map(str::to_owned).collect::<Vec<_>>())
    /// });
    /// ```
    #[must_use]
    pub fn table_function<A: Row, R: Row, I: IntoIterator<Item = R>, const N: usize>(
        self,
        name: &str,
        columns: [&str; N],
        function: impl Fn(A) -> Outcome<I> + Send + Sync + 'static,
    ) -> Self {
        self.register_table_function(name, Ok((A::data_types(), fields_of::<R, N>(columns))), move |arguments, rows| {
            let (mut results, mut counts) = (Vec::new(), Vec::with_capacity(rows));
            for row in A::from_columns(arguments, rows) {
                let before = results.len();
                results.extend(row.map(&function).transpose()?.into_iter().flatten());
                counts.push(results.len() - before);
            }
            Ok((counts, R::to_columns(results)))
        })
    }

    /// Adds a table function over Arrow arrays. `columns` is a schema such as `"word STRING, position INT"`. The
    /// function returns how many rows each input row gives, and the columns of all those rows.
    #[must_use]
    pub fn table_function_arrays(
        self,
        name: &str,
        arguments: &[&str],
        columns: &str,
        function: impl Fn(&[ArrayRef]) -> Outcome<(Vec<usize>, Vec<ArrayRef>)> + Send + Sync + 'static,
    ) -> Self {
        let types =
            parse_types(arguments).and_then(|arguments| Ok((arguments, parse_schema(columns)?.fields().clone())));
        self.register_table_function(name, types, move |arguments, _| function(arguments))
    }

    fn register_table_function(
        self,
        name: &str,
        types: Result<(Vec<DataType>, Fields)>,
        function: impl Fn(&[ArrayRef], usize) -> Outcome<(Vec<usize>, Vec<ArrayRef>)> + Send + Sync + 'static,
    ) -> Self {
        let fields = types.as_ref().map(|(_, fields)| fields.clone()).unwrap_or_default();
        let types = types.map(|(arguments, fields)| (arguments, list_of(DataType::Struct(fields))));
        let mut program = self.register_scalar(name, types, move |arguments, rows| {
            let (counts, columns) = function(arguments, rows)?;
            if columns.len() != fields.len() {
                return Err(format!("it gave {} column(s), not {}", columns.len(), fields.len()).into());
            }
            let total = counts.iter().sum();
            let columns =
                columns.into_iter().zip(&fields).map(|(column, field)| conform(column, field.data_type(), total));
            let results = StructArray::try_new(fields.clone(), columns.collect::<Result<_>>()?, None)?;
            let element = element_field(DataType::Struct(fields.clone()));
            Ok(Arc::new(ListArray::try_new(element, OffsetBuffer::from_lengths(counts), Arc::new(results), None)?))
        });
        program.extensions.table_functions.insert(name.to_lowercase());
        program
    }

    fn register_scalar(
        mut self,
        name: &str,
        types: Result<(Vec<DataType>, DataType)>,
        function: impl Fn(&[ArrayRef], usize) -> Outcome<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        let (code, function) = (UserCode::new("function", name), Arc::new(function));
        self.extensions.functions.register(name, move |binding| {
            let (arguments, result) = types.clone().at(|| &code)?;
            let (code, function) = (code.clone(), function.clone());
            binding.takes(&arguments)?.arrays(result.clone(), move |arguments, rows| {
                code.call(|| Ok(conform(function(arguments, rows)?, &result, rows)?))
            })
        });
        self
    }
}

/// Names for the columns of a row type. With the wrong number of them, the caller does not compile.
pub(super) fn fields_of<R: Row, const N: usize>(names: [&str; N]) -> Fields {
    const { assert!(N == R::WIDTH && N > 0, "give one name for each column of the function's result") };
    names.into_iter().zip(R::data_types()).map(|(name, data_type)| Field::new(name, data_type, true)).collect()
}
