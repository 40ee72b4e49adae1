//! Computing an expression over a batch, or over some of its rows.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, NullArray, RecordBatch, RecordBatchOptions, UInt32Array, new_empty_array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{Field, Schema};
use tidewheel_error::{Error, Result};

use crate::lists::gather;
use crate::{EvalContext, Expr, Input, Value};

impl Expr {
    /// One value for each row of `batch`.
    pub fn evaluate(&self, batch: &RecordBatch, context: &EvalContext) -> Result<ArrayRef> {
        self.value(&Input { batch, variables: &[], context })?.into_array(batch.num_rows())
    }

    /// As [`Self::evaluate`], for a kernel: a constant is not repeated for each row.
    pub fn value(&self, input: &Input<'_>) -> Result<Value> {
        let found = match self {
            Self::Literal(value) => return Ok(Value::Scalar(value.clone())),
            // With no rows nothing may fail, not even a constant.
            Self::Call(call) if input.rows() == 0 => return Ok(Value::Array(new_empty_array(&call.data_type))),
            Self::Call(call) => return call.kernel.evaluate(&call.arguments, input),
            Self::Column { index, .. } => input.batch.columns().get(*index),
            Self::Variable { id, .. } => input.variables.iter().rfind(|(bound, _)| bound == id).map(|(_, value)| value),
            Self::Lambda { .. } => None,
        };
        match found {
            Some(array) if array.data_type() == self.data_type() => Ok(Value::Array(array.clone())),
            _ => Err(Error::internal(format_args!("the input has no {self} of type {}", self.data_type()))),
        }
    }

    /// The value as an array of one element, if it is the same for every row of every batch.
    pub fn constant(&self) -> Result<Option<ArrayRef>> {
        if !self.is_closed(&[]) {
            return Ok(None);
        }
        self.evaluate(&batch_of(Vec::new(), 1)?, &EvalContext::default()).map(Some)
    }

    /// The value for each of `rows`, in that order, with further lambda `variables` that have a value for each.
    pub(crate) fn value_at(
        &self,
        input: &Input<'_>,
        rows: &UInt32Array,
        variables: Vec<(u32, ArrayRef)>,
    ) -> Result<Value> {
        if let Self::Literal(value) = self {
            return Ok(Value::Scalar(value.clone()));
        }
        let used = self.columns();
        let unused: ArrayRef = Arc::new(NullArray::new(rows.len()));
        let columns = input.batch.columns().iter().enumerate().take(used.last().map_or(0, |last| last + 1));
        let columns = columns
            .map(|(index, column)| if used.contains(&index) { gather(column, rows) } else { Ok(unused.clone()) });
        let batch = batch_of(columns.collect::<Result<_>>()?, rows.len())?;
        let mut all_variables = Vec::new();
        for (id, values) in input.variables {
            if self.any(&mut |node| matches!(node, Self::Variable { id: used, .. } if used == id)) {
                all_variables.push((*id, gather(values, rows)?));
            }
        }
        all_variables.extend(variables);
        self.value(&Input { batch: &batch, variables: &all_variables, context: input.context })
    }

    /// A value for every row, computed only for the `selected` ones. The others hold any value, or null.
    pub(crate) fn value_where(&self, input: &Input<'_>, selected: &BooleanBuffer) -> Result<Value> {
        if self.is_cheap_and_safe() || selected.count_set_bits() == selected.len() {
            return self.value(input);
        }
        let rows = UInt32Array::from_iter_values(selected.set_indices_u32());
        let values = match self.value_at(input, &rows, Vec::new())? {
            Value::Array(values) => values,
            scalar => return Ok(scalar),
        };
        let mut positions = vec![0; selected.len()];
        for (position, &row) in rows.values().iter().enumerate() {
            positions[row as usize] = position as u32;
        }
        gather(&values, &UInt32Array::new(positions.into(), Some(selected.clone().into()))).map(Value::Array)
    }

    /// Whether it cannot fail, and costs less to compute for every row than picking out some rows would.
    fn is_cheap_and_safe(&self) -> bool {
        const CHEAP: [&str; 12] =
            ["=", "<", "<=", ">", ">=", "<=>", "and", "or", "not", "isnull", "isnotnull", "get_field"];
        !self.any(&mut |node| node.as_call().is_some_and(|call| !CHEAP.contains(&call.name.as_str())))
    }
}

fn batch_of(columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let fields: Vec<_> = columns.iter().map(|column| Field::new("", column.data_type().clone(), true)).collect();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?)
}

impl Input<'_> {
    pub(crate) fn rows(&self) -> usize {
        self.batch.num_rows()
    }
}

impl Value {
    /// An array with a value for each of `rows`.
    pub fn into_array(self, rows: usize) -> Result<ArrayRef> {
        match self {
            Self::Scalar(value) if rows != 1 => gather(&value, &UInt32Array::from(vec![0; rows])),
            Self::Array(array) | Self::Scalar(array) => Ok(array),
        }
    }

    /// The array as it is held: of one element for a scalar.
    pub(crate) fn inner(&self) -> &ArrayRef {
        let (Self::Array(array) | Self::Scalar(array)) = self;
        array
    }

    /// What to `&` a row with to get its position in [`Self::inner`].
    pub(crate) fn row_mask(&self) -> usize {
        if matches!(self, Self::Scalar(_)) { 0 } else { usize::MAX }
    }

    /// Which of `rows` are not null.
    pub(crate) fn validity(&self, rows: usize) -> BooleanBuffer {
        match (self, self.inner().logical_nulls().filter(|nulls| nulls.null_count() > 0)) {
            (_, None) => BooleanBuffer::new_set(rows),
            (Self::Scalar(_), Some(_)) => BooleanBuffer::new_unset(rows),
            (Self::Array(_), Some(nulls)) => nulls.into_inner(),
        }
    }
}
