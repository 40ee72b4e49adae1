//! Computing the functions that take lambdas.
//!
//! A lambda's body is an ordinary expression. It is evaluated once over the items of all rows together, with the outer
//! columns that it uses repeated for each item. Where one item's result feeds the next, as in `aggregate`, it is
//! evaluated once for each step, over all the rows that still have items.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::interleave;
use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};

use super::Duplicates;
use super::construct::side_by_side;
use super::map::make_map;
use crate::compare::ascending;
use crate::errors::failure;
use crate::lists::{self, Picks, gather};
use crate::native::{Native, integers};
use crate::rows::Args;
use crate::types::INT;
use crate::{Expr, Input, Kernel, Value};

#[derive(Clone, Copy, Debug)]
pub(super) enum Operation {
    Transform,
    TransformKeys,
    TransformValues,
    Filter,
    /// Looks for an element for which the lambda gives this: true for `exists`, and false for `forall`.
    Any(bool),
    Zip,
    ZipMaps,
    Sort,
    Aggregate,
}

#[derive(Debug)]
pub(super) struct HigherOrder {
    pub operation: Operation,
    pub data_type: DataType,
}

/// A lambda, and the rows that it is applied within.
struct Lambda<'a> {
    parameters: &'a [u32],
    body: &'a Expr,
    input: &'a Input<'a>,
}

impl<'a> Lambda<'a> {
    fn new(expr: &'a Expr, input: &'a Input<'a>) -> Result<Self> {
        let Expr::Lambda { parameters, body } = expr else { return Err(Error::internal("a lambda is missing")) };
        Ok(Self { parameters, body, input })
    }

    /// The result for each of `values`, which belong to these `rows` of the input.
    fn apply(&self, rows: &UInt32Array, values: &[ArrayRef]) -> Result<ArrayRef> {
        let variables = self.parameters.iter().copied().zip(values.iter().cloned()).collect();
        self.body.value_at(self.input, rows, variables)?.into_array(rows.len())
    }

    /// The result for each item: for an element and its index, or for a key and its value.
    fn apply_to_items(&self, collection: &ArrayRef) -> Result<ArrayRef> {
        let offsets = lists::offsets(collection);
        let values = match collection.as_map_opt() {
            Some(map) => map.entries().columns().to_vec(),
            None if self.parameters.len() == 1 => vec![lists::items(collection)],
            None => {
                let indexes = offsets.lengths().flat_map(|length| 0..length as i64);
                vec![lists::items(collection), i64::array(indexes.collect(), None, &INT)]
            }
        };
        self.apply(&row_of_each_item(offsets), &values)
    }
}

fn row_of_each_item(offsets: &OffsetBuffer<i32>) -> UInt32Array {
    UInt32Array::from_iter_values(
        offsets.lengths().zip(0..).flat_map(|(length, row)| std::iter::repeat_n(row, length)).collect::<Vec<_>>(),
    )
}

fn positions(positions: impl Iterator<Item = usize>) -> UInt32Array {
    positions.map(|position| position as u32).collect::<Vec<_>>().into()
}

impl Kernel for HigherOrder {
    fn evaluate(&self, arguments: &[Expr], input: &Input<'_>) -> Result<Value> {
        let array = |position: usize| lists::compact(&arguments[position].value(input)?.into_array(input.rows())?);
        let first = array(0)?;
        let lambda = Lambda::new(&arguments[if arguments.len() > 2 { 2 } else { 1 }], input)?;
        let (offsets, nulls) = (lists::offsets(&first).clone(), first.nulls().cloned());
        let result = match self.operation {
            Operation::Transform => lists::assemble(&self.data_type, offsets, lambda.apply_to_items(&first)?, nulls),
            Operation::TransformKeys => {
                make_map(offsets, lambda.apply_to_items(&first)?, first.as_map().values().clone(), nulls)
            }
            Operation::TransformValues => {
                make_map(offsets, first.as_map().keys().clone(), lambda.apply_to_items(&first)?, nulls)
            }
            Operation::Filter => {
                let kept = lambda.apply_to_items(&first)?;
                let is_kept = |at: &usize| kept.is_valid(*at) && kept.as_boolean().value(*at);
                Args::with(&first, &self.data_type, |args| {
                    args.each_list(&lists::items(&first), |row, picks| {
                        picks.extend(row.range(0).filter(is_kept)).map(|()| true)
                    })
                })
            }
            Operation::Any(wanted) => any(&first, &lambda, wanted),
            Operation::Sort => lists::assemble(&self.data_type, offsets, sort(&first, &lambda)?, nulls),
            Operation::Zip | Operation::ZipMaps => {
                let values = [Value::Array(first), Value::Array(array(1)?)];
                let args = Args { values: &values, rows: input.rows(), nulls: None, data_type: &self.data_type };
                let zip = if matches!(self.operation, Operation::Zip) { zip_arrays } else { zip_maps };
                zip(&args.requiring(&[0, 1]), &lambda)
            }
            Operation::Aggregate => {
                let finish = arguments.get(3).map(|finish| Lambda::new(finish, input)).transpose()?;
                aggregate(&first, array(1)?, &lambda, finish.as_ref())
            }
        };
        result.map(Value::Array)
    }
}

fn any(array: &ArrayRef, lambda: &Lambda<'_>, wanted: bool) -> Result<ArrayRef> {
    let mut results = vec![Some(!wanted); array.len()];
    let note = |rows: &UInt32Array, outcomes: &ArrayRef, results: &mut [Option<bool>]| {
        for (&row, outcome) in rows.values().iter().zip(outcomes.as_boolean()) {
            if results[row as usize] != Some(wanted) && outcome != Some(!wanted) {
                results[row as usize] = outcome;
            }
        }
    };
    let offsets = lists::offsets(array);
    match lambda.apply_to_items(array) {
        Ok(outcomes) => note(&row_of_each_item(offsets), &outcomes, &mut results),
        // Spark stops at the first element that decides, so the failure counts only if none comes before it.
        Err(_) => {
            for step in 0..offsets.lengths().max().unwrap_or(0) {
                let open = |row: &usize| results[*row] != Some(wanted) && step < lists::range(offsets, *row).len();
                let rows = positions((0..array.len()).filter(open));
                note(&rows, &lambda.apply(&rows, &[items_at(array, &rows, step)?])?, &mut results);
            }
        }
    }
    Args::with(array, &DataType::Boolean, |args| args.each(|row| Ok(results[row.index])))
}

/// The element at `step` of each of `rows`.
fn items_at(array: &ArrayRef, rows: &UInt32Array, step: usize) -> Result<ArrayRef> {
    let offsets = lists::offsets(array);
    gather(&lists::items(array), &positions(rows.values().iter().map(|&row| offsets[row as usize] as usize + step)))
}

fn aggregate(array: &ArrayRef, start: ArrayRef, merge: &Lambda<'_>, finish: Option<&Lambda<'_>>) -> Result<ArrayRef> {
    let offsets = lists::offsets(array);
    // Each row's value so far is in the latest step that it took part in.
    let mut steps = vec![start];
    let mut latest: Vec<_> = (0..array.len()).map(|row| (0, row)).collect();
    let mut rows: Vec<_> = (0..array.len()).collect();
    for step in 0..offsets.lengths().max().unwrap_or(0) {
        rows.retain(|&row| step < lists::range(offsets, row).len());
        let so_far = gather(&steps[step], &positions(rows.iter().map(|&row| latest[row].1)))?;
        let active = positions(rows.iter().copied());
        steps.push(merge.apply(&active, &[so_far, items_at(array, &active, step)?])?);
        rows.iter().enumerate().for_each(|(position, &row)| latest[row] = (step + 1, position));
    }
    let totals = interleave(&steps.iter().map(AsRef::as_ref).collect::<Vec<_>>(), &latest)?;
    let Some(finish) = finish else { return lists::masked(&totals, array.nulls()) };
    let valid = positions((0..array.len()).filter(|&row| array.is_valid(row)));
    let finished = finish.apply(&valid, &[gather(&totals, &valid)?])?;
    let mut next = 0..;
    Args::with(array, finished.data_type(), |args| args.each_pick(&finished, |_| Ok(next.next())))
}

fn zip_arrays(args: &Args<'_>, lambda: &Lambda<'_>) -> Result<ArrayRef> {
    let (bounds, columns, _) = side_by_side(args)?;
    let (offsets, nulls) = bounds.finish();
    let results = lambda.apply(&row_of_each_item(&offsets), &columns)?;
    lists::assemble(args.data_type, offsets, results, nulls)
}

fn zip_maps(args: &Args<'_>, lambda: &Lambda<'_>) -> Result<ArrayRef> {
    let (left, right) = (args.inner(0).as_map(), args.inner(1).as_map());
    let (keys, starts) = lists::pool(&[left.keys().clone(), right.keys().clone()])?;
    let (compare, mut duplicates) = (ascending(&keys, &keys)?, Duplicates::default());
    let (mut left_values, mut right_values, mut partners) = (Picks::new(), Picks::new(), Vec::new());
    let (bounds, key_picks) = args.pick_lists(&mut |row, picks| {
        let left_count = row.range(0).len();
        duplicates.find(row.range(0).chain(row.range(1).map(|at| starts[1] + at)), &compare);
        partners.clear();
        partners.resize(duplicates.firsts.len(), None);
        duplicates.firsts[left_count..].iter().zip(row.range(1)).for_each(|(&first, at)| partners[first] = Some(at));
        for slot in duplicates.distinct() {
            picks.push(duplicates.positions[slot]);
            left_values.push_option((slot < left_count).then_some(duplicates.positions[slot]));
            right_values.push_option(partners[slot]);
        }
        Ok(true)
    })?;
    let ((offsets, nulls), keys) = (bounds.finish(), key_picks.take_from(&keys)?);
    let values = [keys.clone(), left_values.take_from(left.values())?, right_values.take_from(right.values())?];
    let results = lambda.apply(&row_of_each_item(&offsets), &values)?;
    make_map(offsets, keys, results, nulls)
}

/// Two sorted runs of one row that are being merged, and where the next element goes.
struct Merge {
    row: usize,
    left: Range<usize>,
    right: Range<usize>,
    out: usize,
}

/// The elements, sorted within each row by a merge sort in which all merges make their next comparison together.
/// It ends whatever the lambda returns.
fn sort(array: &ArrayRef, lambda: &Lambda<'_>) -> Result<ArrayRef> {
    let (offsets, items) = (lists::offsets(array), lists::items(array));
    let mut order: Vec<_> = (0..items.len()).collect();
    let longest = offsets.lengths().max().unwrap_or(0);
    for width in (0..).map(|level| 1 << level).take_while(|&width| width < longest) {
        let runs = order.clone();
        let mut merges = Vec::new();
        for (row, range) in (0..array.len()).map(|row| (row, lists::range(offsets, row))) {
            for out in range.clone().step_by(2 * width).filter(|out| out + width < range.end) {
                merges.push(Merge {
                    row,
                    left: out..out + width,
                    right: out + width..range.end.min(out + 2 * width),
                    out,
                });
            }
        }
        while !merges.is_empty() {
            let heads =
                |side: fn(&Merge) -> usize| gather(&items, &positions(merges.iter().map(|merge| runs[side(merge)])));
            let rows = positions(merges.iter().map(|merge| merge.row));
            let signs = lambda.apply(&rows, &[heads(|merge| merge.right.start)?, heads(|merge| merge.left.start)?])?;
            if signs.null_count() > 0 {
                return Err(failure(
                    "COMPARATOR_RETURNS_NULL",
                    "the lambda of `array_sort` gave NULL. Make it give -1, 0 or 1",
                ));
            }
            for (merge, &sign) in merges.iter_mut().zip(integers(&signs).iter()) {
                let side = if sign < 0 { &mut merge.right } else { &mut merge.left };
                order[merge.out] = runs[side.start];
                (side.start, merge.out) = (side.start + 1, merge.out + 1);
                if merge.left.is_empty() || merge.right.is_empty() {
                    let rest = merge.left.clone().chain(merge.right.clone());
                    rest.zip(merge.out..).for_each(|(from, to)| order[to] = runs[from]);
                }
            }
            merges.retain(|merge| !merge.left.is_empty() && !merge.right.is_empty());
        }
    }
    gather(&items, &positions(order.into_iter()))
}
