//! Reading a join's condition: its keys, and how long each side's rows can still be matched.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{
    DataType, DurationMicrosecondType, Float64Type, IntervalMonthDayNanoType, TimestampMicrosecondType,
};
use tidewheel_functions::{CastMode, Expr, Session, cast_array, types};

use crate::logical::expression::{as_call, as_column};
use crate::logical::{ColumnId, Columns, Context, Join, Plan};
use crate::physical::JoinKind;

const DAY_US: f64 = 86_400e6;
/// A bound further off than 100,000 years is no bound, and would overflow.
const LONGEST_BOUND_US: f64 = 100_000.0 * 366.0 * DAY_US;

pub(crate) fn kind_name(kind: JoinKind) -> &'static str {
    match kind {
        JoinKind::Inner => "inner",
        JoinKind::Left => "left outer",
        JoinKind::Right => "right outer",
        JoinKind::Full => "full outer",
        JoinKind::Semi => "left semi",
        JoinKind::Anti => "left anti",
        JoinKind::Mark => "existence",
    }
}

/// An equality between the two sides.
pub(crate) struct Key {
    pub(crate) sides: [Expr; 2],
    pub(crate) null_safe: bool,
}

pub(crate) struct JoinParts {
    /// The columns of each side.
    pub(crate) columns: [Columns; 2],
    pub(crate) keys: Vec<Key>,
    pub(crate) rest: Vec<Expr>,
}

/// When a side's rows can go: once `time + expires_after_ms` is at or before the watermark.
#[derive(Clone, Copy)]
pub(crate) struct Range {
    pub(crate) time: ColumnId,
    pub(crate) expires_after_ms: i64,
}

impl JoinParts {
    pub(crate) fn of(plan: &Plan, join: &Join) -> Self {
        let mut parts =
            Self { columns: [0, 1].map(|side| plan.inputs[side].defined()), keys: Vec::new(), rest: Vec::new() };
        for conjunct in &join.condition {
            let key = match as_call(conjunct) {
                Some((operator @ ("=" | "<=>"), [a, b]))
                    if conjunct.is_deterministic() && a.data_type() == b.data_type() =>
                {
                    let sides = match (parts.side_of(a), parts.side_of(b)) {
                        (Some(0), Some(1)) => Some([a.clone(), b.clone()]),
                        (Some(1), Some(0)) => Some([b.clone(), a.clone()]),
                        _ => None,
                    };
                    sides.map(|sides| Key { sides, null_safe: operator == "<=>" })
                }
                _ => None,
            };
            match key {
                Some(key) => parts.keys.push(key),
                None => parts.rest.push(conjunct.clone()),
            }
        }
        parts
    }

    /// The side that has all of an expression's columns, if it has any.
    pub(crate) fn side_of(&self, expr: &Expr) -> Option<usize> {
        let columns = expr.columns();
        self.columns.iter().position(|side| !columns.is_empty() && columns.is_subset(side))
    }

    /// The key that is an event time, or a window of one, on either side.
    pub(crate) fn time_key(&self, context: &Context<'_>) -> Option<&Key> {
        let on = |side: usize| {
            self.keys.iter().find(|key| !key.null_safe && context.role_of(&key.sides[side]).watermark.is_some())
        };
        on(0).or_else(|| on(1))
    }

    /// Solves the condition for one side. From `own >= other + c`, and no `other` before the watermark still to come,
    /// it follows that no row with `own < watermark + c` can be matched again. As in Spark, of several such bounds
    /// the one that keeps rows longest is used. One on the side's own event time is preferred.
    pub(crate) fn range(&self, side: usize, context: &Context<'_>) -> Option<Range> {
        let ranges = self.rest.iter().filter_map(|conjunct| {
            let (smaller, larger, is_strict) = match as_call(conjunct)? {
                (operator @ ("<" | "<="), [a, b]) => (a, b, operator == "<"),
                (operator @ (">" | ">="), [a, b]) => (b, a, operator == ">"),
                _ => return None,
            };
            let mut sum = Sum::default();
            sum.add(smaller, 1.0)?;
            sum.add(larger, -1.0)?;
            let (&[other], &[time]) = (sum.added.as_slice(), sum.subtracted.as_slice()) else { return None };
            let is_bound = self.columns[side].contains(&time)
                && self.columns[1 - side].contains(&other)
                && context.is_event_time(other)
                && sum.constant_us.abs() < LONGEST_BOUND_US;
            let expires_after_ms = -((sum.constant_us / 1000.0).floor() as i64) + i64::from(!is_strict);
            is_bound.then_some(Range { time, expires_after_ms })
        });
        ranges.max_by_key(|range| (context.is_event_time(range.time), range.expires_after_ms))
    }
}

/// Times and a constant, added up.
#[derive(Default)]
struct Sum {
    added: Vec<ColumnId>,
    subtracted: Vec<ColumnId>,
    constant_us: f64,
}

impl Sum {
    /// It gives nothing if the expression is no such sum.
    fn add(&mut self, expr: &Expr, sign: f64) -> Option<()> {
        if let Some(value) = expr.as_literal() {
            self.constant_us += sign * microseconds(value)?;
            return Some(());
        }
        if let Some(column) = as_column(expr) {
            let columns = if sign > 0.0 { &mut self.added } else { &mut self.subtracted };
            return (*expr.data_type() == types::timestamp()).then(|| columns.push(column));
        }
        match as_call(expr)? {
            ("+", [a, b]) => self.add(a, sign).and_then(|()| self.add(b, sign)),
            ("-", [a, b]) => self.add(a, sign).and_then(|()| self.add(b, -sign)),
            ("negative", [a]) => self.add(a, -sign),
            ("cast", [a]) if types::is_numeric(expr.data_type()) || *expr.data_type() == types::timestamp() => {
                self.add(a, sign)
            }
            // The difference of two times carries a note of its interval type.
            (name, [a]) if name.starts_with("interval ") => self.add(a, sign),
            _ => None,
        }
    }
}

/// A constant as a length of time. A plain number counts seconds, as a time cast to one does.
fn microseconds(value: &ArrayRef) -> Option<f64> {
    match value.data_type() {
        _ if value.logical_null_count() > 0 => None,
        &types::DAY_TIME => Some(value.as_primitive::<DurationMicrosecondType>().value(0) as f64),
        DataType::Timestamp(..) => Some(value.as_primitive::<TimestampMicrosecondType>().value(0) as f64),
        &types::CALENDAR => {
            let interval = value.as_primitive::<IntervalMonthDayNanoType>().value(0);
            (interval.months == 0).then(|| f64::from(interval.days) * DAY_US + (interval.nanoseconds / 1000) as f64)
        }
        number if types::is_numeric(number) => {
            let seconds = cast_array(value, &DataType::Float64, CastMode::Ansi, &Session::default()).ok()?;
            Some(seconds.as_primitive::<Float64Type>().value(0) * 1e6)
        }
        _ => None,
    }
}
