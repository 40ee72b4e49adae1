//! The tables of `recorded/ask_aggregates.py`, and just enough of a parser for its calls.

use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, Int32Array, Int64Array, RecordBatch, StringViewArray, UInt32Array};
use arrow::compute::{SortOptions, take, take_record_batch};
use tidewheel_error::Result;
use tidewheel_functions::types::parse_type;
use tidewheel_functions::{CastMode, Expr, FunctionRegistry, Session, cast_array, literal};

use super::{evaluate, groups_of};
use crate::packing::Packer;
use crate::{AggregateRegistry, CallSpec, FrameBound, FrameSpec, OrderBy, Over, Resolved};

static FUNCTIONS: LazyLock<FunctionRegistry> = LazyLock::new(FunctionRegistry::spark);
static AGGREGATES: LazyLock<AggregateRegistry> = LazyLock::new(AggregateRegistry::spark);

fn convert(values: ArrayRef, to: &str) -> ArrayRef {
    cast_array(&values, &parse_type(to).unwrap(), CastMode::Ansi, &Session::default()).unwrap()
}

/// A column of each type, in five groups.
pub static SMALL: LazyLock<RecordBatch> = LazyLock::new(|| {
    let lines: Vec<Vec<_>> =
        include_str!("../../recorded/rows.tsv").lines().map(|line| line.split('\t').collect()).collect();
    let columns = lines[0].iter().enumerate().map(|(index, field)| {
        let (name, data_type) = field.split_once(' ').unwrap();
        let texts: StringViewArray =
            lines[1..].iter().map(|row| Some(row[index]).filter(|&text| text != "NULL")).collect();
        (name, convert(Arc::new(texts), data_type), true)
    });
    RecordBatch::try_from_iter_with_nullable(columns).unwrap()
});

/// Groups of 1, 2, 4, ... 65,536 rows.
pub static LARGE: LazyLock<RecordBatch> = LazyLock::new(|| {
    let ids = 1..131_072i64;
    let longs = |value: fn(i64) -> i64| Arc::new(Int64Array::from_iter_values(ids.clone().map(value))) as ArrayRef;
    let signed = longs(|id| id * id % 100_003 - 50_000);
    RecordBatch::try_from_iter([
        ("g", Arc::new(Int32Array::from_iter_values(ids.clone().map(|id| id.ilog2() as i32 + 1))) as ArrayRef),
        ("id", longs(|id| id)),
        ("v", longs(|id| id * id % 100_003)),
        ("narrow", convert(signed.clone(), "DECIMAL(9,2)")),
        ("wide", convert(signed, "DECIMAL(30,3)")),
    ])
    .unwrap()
});

/// Resolves calls against a table.
pub struct Scope<'a> {
    pub table: &'a RecordBatch,
    pub session: Session,
}

impl<'a> Scope<'a> {
    pub fn new(table: &'a RecordBatch) -> Self {
        Self { table, session: Session::default() }
    }

    pub fn aggregate(&self, text: &str) -> Result<Resolved> {
        AGGREGATES.resolve_call(&self.call(text), &self.session)
    }

    /// The value of a call with `OVER` for each row of the table, which is partitioned by its first column.
    pub fn analytic(&self, text: &str) -> Result<ArrayRef> {
        let (call, over) = text.strip_suffix(')').unwrap().split_once(" OVER (").unwrap();
        let over = self.over(over);
        let (call, inputs) = AGGREGATES.resolve_analytic(&self.call(call), &over, &FUNCTIONS, &self.session)?;

        let mut levels = vec![(self.expr("g"), SortOptions::default())];
        levels.extend(
            over.order.into_iter().map(|level| (level.value, SortOptions::new(level.descending, level.nulls_first))),
        );
        let packer = Packer::ordered(levels.iter().map(|(value, options)| (value.data_type().clone(), *options)))?;
        let keys = packer.keys(&evaluate(&levels.into_iter().map(|level| level.0).collect::<Vec<_>>(), self.table)?)?;
        let count = self.table.num_rows();
        let mut order: Vec<u32> = (0..count as u32).collect();
        order.sort_by_key(|&row| keys.row(row as usize));
        let sorted = take_record_batch(self.table, &UInt32Array::from(order.clone()))?;

        let groups = groups_of(&sorted);
        let starts = |differs: &dyn Fn(usize) -> bool| -> Vec<usize> {
            (0..=count).filter(|&row| row == 0 || row == count || differs(row)).collect()
        };
        let partitions = starts(&|row| groups[row] != groups[row - 1]);
        let peers = starts(&|row| keys.row(order[row] as usize) != keys.row(order[row - 1] as usize));
        let results = call.evaluate(&evaluate(&inputs, &sorted)?, &partitions, &peers)?;
        assert_eq!(results.data_type(), &call.data_type(), "{text}");
        let mut places: Vec<u32> = (0..count as u32).collect();
        places.sort_by_key(|&place| order[place as usize]);
        Ok(take(&results, &UInt32Array::from(places), None)?)
    }

    /// A column, a constant, or a scalar function of those whose arguments have no spaces between them.
    fn expr(&self, text: &str) -> Expr {
        if let Ok(index) = self.table.schema().index_of(text) {
            return Expr::column(index, self.table.column(index).data_type().clone());
        }
        if let Some((name, arguments)) = text.strip_suffix(')').and_then(|call| call.split_once('(')) {
            let arguments = arguments.split(',').map(|argument| self.expr(argument)).collect();
            return FUNCTIONS.call(name, arguments, &self.session).unwrap();
        }
        match text {
            "NULL" => literal::null(),
            "true" => literal::boolean(true),
            _ if text.starts_with('\'') => literal::string(text.trim_matches('\'')),
            _ => text.strip_prefix("INTERVAL ").map_or_else(|| literal::number(text), literal::interval).unwrap(),
        }
    }

    fn call(&self, text: &str) -> CallSpec {
        let (text, order) = text.split_once(" WITHIN GROUP (ORDER BY ").unwrap_or((text, ")"));
        let (text, ignore_nulls) = text.strip_suffix(" IGNORE NULLS").map_or((text, false), |text| (text, true));
        let (name, arguments) = text.strip_suffix(')').unwrap().split_once('(').unwrap();
        let distinct = arguments.starts_with("DISTINCT ");
        let arguments = arguments.trim_start_matches("DISTINCT ").split_terminator(", ").map(|text| self.expr(text));
        let within_group = self.order(order.strip_suffix(')').unwrap());
        CallSpec { name: name.to_owned(), arguments: arguments.collect(), distinct, ignore_nulls, within_group }
    }

    fn order(&self, text: &str) -> Vec<OrderBy> {
        let level = |text: &str| {
            let descending = text.contains(" DESC");
            let nulls_first = !descending && !text.contains(" NULLS LAST");
            OrderBy { value: self.expr(text.split(' ').next().unwrap()), descending, nulls_first }
        };
        text.split_terminator(", ").map(level).collect()
    }

    fn over(&self, text: &str) -> Over {
        let bound = |text: &str| match text.rsplit_once(' ').unwrap() {
            ("UNBOUNDED", _) => FrameBound::Unbounded,
            (distance, "PRECEDING") => FrameBound::Preceding(self.expr(distance)),
            (distance, "FOLLOWING") => FrameBound::Following(self.expr(distance)),
            _ => FrameBound::CurrentRow,
        };
        let range = text.contains("RANGE BETWEEN ");
        let (order, frame) =
            text.split_once(if range { "RANGE BETWEEN " } else { "ROWS BETWEEN " }).unwrap_or((text, ""));
        let frame =
            frame.split_once(" AND ").map(|(start, end)| FrameSpec { range, start: bound(start), end: bound(end) });
        Over { order: self.order(order.trim_start_matches("ORDER BY ").trim_end()), frame }
    }
}
