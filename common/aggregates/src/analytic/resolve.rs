//! Checks a call with an `OVER` clause.

use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_functions::types::{sql_name, wider_type};
use tidewheel_functions::{Expr, FunctionRegistry, Session, literal};

use super::frame::{Edge, Frame};
use super::position::{Pick, Ranking};
use super::{AnalyticCall, Function};
use crate::arguments::Arguments;
use crate::{AggregateRegistry, CallSpec, FrameBound, OrderBy, Over};

/// The functions that are not aggregates.
pub(crate) const NAMES: &[&str] =
    &["cume_dist", "dense_rank", "lag", "lead", "nth_value", "ntile", "percent_rank", "rank", "row_number"];

/// The greatest distance in rows, as in Spark.
const MAX_ROWS: i64 = i32::MAX as i64;

pub(crate) fn resolve(
    aggregates: &AggregateRegistry,
    spec: &CallSpec,
    over: &Over,
    functions: &FunctionRegistry,
    session: &Session,
) -> Result<(AnalyticCall, Vec<Expr>)> {
    let mut call = Arguments::new(spec, session);
    let name = spec.name.to_lowercase();
    if spec.distinct {
        return Err(call.refuse("does not take DISTINCT with OVER; try size(collect_set(...)) for a distinct count"));
    }
    if NAMES.contains(&name.as_str()) && over.order.is_empty() {
        return Err(call.refuse("needs an ORDER BY in its OVER clause"));
    }
    let (function, mut inputs) = match positional(&name, &mut call)? {
        Some(resolved) => call.refuse_unused_clauses().map(|()| resolved)?,
        None => {
            let (function, inputs) = aggregates.resolve_call(spec, session)?;
            (Function::Aggregate { function, arity: inputs.len() }, inputs)
        }
    };
    let frame = Framing { call: &call, order: &over.order, functions, inputs: &mut inputs }.frame(over)?;
    let is_running = frame.start == Edge::Unbounded && frame.end == Edge::Rows(0);
    let data_type = match &function {
        Function::Ranking(_) | Function::Shift { .. } if over.frame.is_some() && !is_running => {
            return Err(call.refuse("does not take a frame; remove the ROWS or RANGE clause"));
        }
        Function::Ranking(ranking) => ranking.data_type(),
        Function::Shift { .. } | Function::Pick { .. } => inputs[0].data_type().clone(),
        Function::Aggregate { function, .. } => function.data_type(),
    };
    Ok((AnalyticCall { arguments: (0..inputs.len()).collect(), function, frame, data_type }, inputs))
}

/// The function and its inputs, if it goes by the positions of rows.
fn positional(name: &str, call: &mut Arguments<'_>) -> Result<Option<(Function, Vec<Expr>)>> {
    let ranking = |call: &Arguments<'_>, ranking| call.expect(0..=0).map(|()| (Function::Ranking(ranking), Vec::new()));
    Ok(Some(match name {
        "row_number" => ranking(call, Ranking::RowNumber)?,
        "rank" => ranking(call, Ranking::Rank)?,
        "dense_rank" => ranking(call, Ranking::DenseRank)?,
        "percent_rank" => ranking(call, Ranking::PercentRank)?,
        "cume_dist" => ranking(call, Ranking::CumeDist)?,
        "ntile" => {
            call.expect(0..=1)?;
            let buckets = call.whole_number(0, 1..=MAX_ROWS)?.unwrap_or(1);
            (Function::Ranking(Ranking::Ntile(buckets as usize)), Vec::new())
        }
        "lag" | "lead" => {
            call.expect(1..=3)?;
            let rows = call.whole_number(1, -MAX_ROWS..=MAX_ROWS)?.unwrap_or(1);
            let value = call.any(0);
            let default = if call.len() == 3 { call.any(2) } else { literal::null() };
            let default = call.cast(default, value.data_type())?;
            let distance = if name == "lag" { -rows } else { rows };
            (Function::Shift { distance, ignore_nulls: call.ignore_nulls() }, vec![value, default])
        }
        "nth_value" => {
            call.expect(2..=2)?;
            let which = Pick::Nth(call.whole_number(1, 1..=MAX_ROWS)?.unwrap_or(1) as usize - 1);
            (Function::Pick { which, ignore_nulls: call.ignore_nulls() }, vec![call.any(0)])
        }
        "first" | "first_value" | "any_value" | "last" | "last_value" => {
            call.expect(1..=2)?;
            let which = if name.starts_with("last") { Pick::Last } else { Pick::Nth(0) };
            let ignore_nulls = call.ignore_nulls() | call.flag(1)?.unwrap_or(false);
            (Function::Pick { which, ignore_nulls }, vec![call.any(0)])
        }
        _ => return Ok(None),
    }))
}

struct Framing<'a> {
    call: &'a Arguments<'a>,
    order: &'a [OrderBy],
    functions: &'a FunctionRegistry,
    /// The call's inputs, to which a `RANGE` with a distance adds its own.
    inputs: &'a mut Vec<Expr>,
}

impl Framing<'_> {
    fn frame(&mut self, over: &Over) -> Result<Frame> {
        let Some(spec) = &over.frame else {
            let end = if self.order.is_empty() { Edge::Unbounded } else { Edge::Peers };
            return Ok(Frame { start: Edge::Unbounded, end });
        };
        let frame = Frame { start: self.edge(&spec.start, spec.range)?, end: self.edge(&spec.end, spec.range)? };
        if spec.range && self.order.is_empty() && (frame.start, frame.end) != (Edge::Unbounded, Edge::Unbounded) {
            return Err(self.call.refuse("needs an ORDER BY in its OVER clause for a RANGE frame"));
        }
        if matches!((frame.start, frame.end), (Edge::Rows(start), Edge::Rows(end)) if start > end) {
            return Err(self.call.refuse("has a frame that starts after it ends"));
        }
        Ok(frame)
    }

    fn edge(&mut self, bound: &FrameBound, range: bool) -> Result<Edge> {
        let (distance, follows) = match bound {
            FrameBound::Unbounded => return Ok(Edge::Unbounded),
            FrameBound::CurrentRow => return Ok(if range { Edge::Peers } else { Edge::Rows(0) }),
            FrameBound::Preceding(distance) => (distance, false),
            FrameBound::Following(distance) => (distance, true),
        };
        if range {
            return self.value_edge(distance, follows);
        }
        match self.call.as_whole_number(distance)?.filter(|rows| (-MAX_ROWS..=MAX_ROWS).contains(rows)) {
            Some(rows) => Ok(Edge::Rows(if follows { rows } else { -rows })),
            None => Err(self.call.refuse("needs a constant INT for each distance in a ROWS frame")),
        }
    }

    fn value_edge(&mut self, distance: &Expr, follows: bool) -> Result<Edge> {
        let (call, session) = (self.call, self.call.session());
        let [level] = self.order else {
            return Err(call.refuse("needs exactly one ORDER BY expression for a RANGE frame with a distance"));
        };
        let (key_type, distance_type) = (level.value.data_type(), distance.data_type());
        let is_interval = matches!(distance_type, DataType::Duration(_) | DataType::Interval(_));
        let distance = match key_type {
            _ if !distance.columns().is_empty() => return Err(call.refuse("needs constant distances in its frame")),
            number if number.is_numeric() && distance_type.is_numeric() => call.cast(distance.clone(), number)?,
            DataType::Date32 if distance_type.is_integer() => call.cast(distance.clone(), &DataType::Int32)?,
            temporal if temporal.is_temporal() && is_interval => distance.clone(),
            _ => {
                let (key, distance) = (sql_name(key_type), sql_name(distance_type));
                return Err(call.refuse(format_args!("cannot measure a RANGE of {distance} along an order of {key}")));
            }
        };
        let operator = if follows == level.descending { "-" } else { "+" };
        let limit = self.functions.call(operator, vec![level.value.clone(), distance], session)?;
        let common = wider_type(key_type, limit.data_type(), session).unwrap_or_else(|| key_type.clone());
        let key = self.inputs.len();
        self.inputs.extend([call.cast(level.value.clone(), &common)?, call.cast(limit, &common)?]);
        Ok(Edge::Value { key, order: SortOptions { descending: level.descending, nulls_first: level.nulls_first } })
    }
}
