//! Steps that make several rows of one. Their output comes a bounded number of rows at a time.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int32Array, RecordBatch, UInt32Array};
use arrow::compute::take_arrays;
use arrow::datatypes::SchemaRef;
use tidewheel_connectors::CHUNK_ROWS;
use tidewheel_error::{Error, Result};
use tidewheel_functions::{EvalContext, Expr};
use tidewheel_plan::physical::{Generator, WindowSpec};

use crate::columns;
use crate::time::{self, NO_TIME};

/// `explode` and its relatives.
pub(crate) fn generate(
    plan: &Generator,
    input: &RecordBatch,
    context: &EvalContext,
    next: &mut dyn FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    let collection = plan.collection.evaluate(input, context)?;
    let (offsets, elements) = match (collection.as_list_opt::<i32>(), collection.as_map_opt()) {
        (Some(list), _) if plan.inline => (list.value_offsets(), fields_of(list.values())?),
        (Some(list), _) => (list.value_offsets(), vec![list.values().clone()]),
        (_, Some(map)) => (map.value_offsets(), vec![map.keys().clone(), map.values().clone()]),
        _ => return Err(Error::internal(format_args!("a generator over {}", collection.data_type()))),
    };
    let kept: Vec<ArrayRef> = plan.keep.iter().map(|&column| input.column(column).clone()).collect();
    let span = |row: usize| if collection.is_null(row) { 0..0 } else { offsets[row] as u32..offsets[row + 1] as u32 };

    // `picks` holds each output row's element, or none for an outer generator's row of nulls.
    let mut emit = |rows: &[u32], picks: Picks| {
        let mut output = columns::take(&kept, rows)?;
        if plan.position {
            let position = |(index, &row): (usize, &u32)| Some(picks.get(index)? as i32 - offsets[row as usize]);
            output.push(Arc::new(rows.iter().enumerate().map(position).collect::<Int32Array>()));
        }
        output.extend(picks.apply(&elements)?);
        next(columns::batch(&plan.schema, output, rows.len())?)
    };
    let (mut rows, mut picks) = (Vec::with_capacity(CHUNK_ROWS), Picks::default());
    for row in 0..input.num_rows() {
        let mut rest = span(row);
        if rest.is_empty() && plan.outer {
            rows.push(row as u32);
            picks.scattered().push(None);
        }
        loop {
            let end = rest.end.min(rest.start + (CHUNK_ROWS - rows.len()) as u32);
            rows.extend(std::iter::repeat_n(row as u32, (end - rest.start) as usize));
            picks.extend(rest.start..end);
            rest.start = end;
            if rows.len() < CHUNK_ROWS {
                break;
            }
            emit(&rows, std::mem::take(&mut picks))?;
            rows.clear();
        }
    }
    if rows.is_empty() { Ok(()) } else { emit(&rows, picks) }
}

/// A struct's fields, null wherever the struct is.
fn fields_of(structs: &ArrayRef) -> Result<Vec<ArrayRef>> {
    let structs =
        structs.as_struct_opt().ok_or_else(|| Error::internal("inline over elements that are not structs"))?;
    let rows: UInt32Array = (0..structs.len()).map(|row| structs.is_valid(row).then_some(row as u32)).collect();
    Ok(take_arrays(structs.columns(), &rows, None)?)
}

/// Which elements to emit. They are nearly always a run, which is a slice and costs no copy.
#[derive(Default)]
struct Picks {
    run: Range<u32>,
    scattered: Option<Vec<Option<u32>>>,
}

impl Picks {
    #[inline]
    fn extend(&mut self, elements: Range<u32>) {
        match &self.scattered {
            _ if elements.is_empty() => {}
            None if self.run.is_empty() => self.run = elements,
            None if self.run.end == elements.start => self.run.end = elements.end,
            _ => self.scattered().extend(elements.map(Some)),
        }
    }

    fn scattered(&mut self) -> &mut Vec<Option<u32>> {
        self.scattered.get_or_insert_with(|| self.run.clone().map(Some).collect())
    }

    fn get(&self, index: usize) -> Option<u32> {
        self.scattered.as_ref().map_or(Some(self.run.start + index as u32), |picks| picks[index])
    }

    fn apply(self, elements: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
        Ok(match self.scattered {
            Some(picks) => take_arrays(elements, &UInt32Array::from(picks), None)?,
            None => elements.iter().map(|column| column.slice(self.run.start as usize, self.run.len())).collect(),
        })
    }
}

/// `window()` outside a grouping key: a row for each window.
pub(crate) fn windows(
    time: &Expr,
    spec: WindowSpec,
    schema: &SchemaRef,
    input: &RecordBatch,
    context: &EvalContext,
    next: &mut dyn FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    let window_type = schema.field(input.num_columns()).data_type();
    time::for_windows(spec, &time::micros(&time.evaluate(input, context)?)?, NO_TIME, |rows, starts| {
        let mut output = columns::take(input.columns(), rows)?;
        let ends = starts.iter().map(|start| start.saturating_add(spec.length_us)).collect();
        output.push(time::window_column(window_type, starts.to_vec(), ends)?);
        next(columns::batch(schema, output, rows.len())?)
    })
}
