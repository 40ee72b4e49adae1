//! `window`, `session_window` and `window_time`.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, DurationMicrosecondType, Int32Type, Int64Type};
use sqlparser::ast;
use tidewheel_error::{Error, Result};
use tidewheel_functions::{Expr, get_field, literal, text, types};

use super::binder::Binder;
use crate::logical::expression::as_column;
use crate::logical::{ColumnId, Node, Role, TimeWindow};
use crate::physical::WindowSpec;
use crate::syntax::node;

/// The most windows that one row may fall in.
const MAX_OVERLAP: i64 = 100_000;
/// The longest window: 10,000 years, which keeps sums of times far from overflow.
const MAX_LENGTH_US: i64 = 10_000 * 366 * 86_400_000_000;

impl<'a> Binder<'_, 'a> {
    pub(super) fn time_window(&mut self, arguments: &[&'a ast::Expr], offset: usize) -> Result<Expr> {
        if !(2..=4).contains(&arguments.len()) {
            let usage =
                "window takes a time, a length, and perhaps a slide and a start: window(ts, '10 minutes', '5 minutes')";
            return Err(self.analyzer.error(offset, usage));
        }
        let (time, watermark, is_local) = self.event_time(arguments[0])?;
        let durations = arguments[1..].iter().map(|argument| self.duration(argument)).collect::<Result<Vec<_>>>()?;
        let (length_us, slide_us) = (durations[0], *durations.get(1).unwrap_or(&durations[0]));
        let spec = WindowSpec { length_us, slide_us, offset_us: durations.get(2).copied().unwrap_or(0) };
        let mistake = if length_us <= 0 || slide_us <= 0 {
            Some("a window's length and slide must be more than zero".to_owned())
        } else if slide_us > length_us {
            Some("a window's slide cannot be longer than its length, or rows between windows would be lost".to_owned())
        } else if spec.offset_us.unsigned_abs() >= slide_us.unsigned_abs() {
            Some("a window's start must be less than its slide".to_owned())
        } else if length_us > MAX_LENGTH_US {
            Some("a window is limited to 10,000 years".to_owned())
        } else if length_us / slide_us > MAX_OVERLAP {
            Some(format!("each row would fall in over {MAX_OVERLAP} windows; make the slide longer"))
        } else {
            None
        };
        if let Some(mistake) = mistake {
            return Err(self.analyzer.error(offset, mistake));
        }

        let known = self.pending.iter().find_map(|definition| match &definition.node {
            Node::Windows(window) => Some(window),
            _ => None,
        });
        let column = match known {
            Some(known) if known.time == time && known.spec == spec => known.column,
            Some(_) => return Err(self.analyzer.error(offset, "one SELECT can have only one kind of time window")),
            None => {
                let role = Role { watermark, is_session: false };
                let column = self.analyzer.context.add_column("window", &types::window(), role);
                self.defer(Node::Windows(TimeWindow { column, time, spec }), None, offset)?;
                column
            }
        };
        let window = self.context().column(column);
        let local = types::struct_of([("start", types::TIMESTAMP_NTZ), ("end", types::TIMESTAMP_NTZ)]);
        if is_local { self.context().relabel(window, &local) } else { Ok(window) }
    }

    /// The position among the waiting definitions of the window that makes this column.
    pub(super) fn waiting_window(&self, column: ColumnId) -> Option<usize> {
        self.pending.iter().position(|definition| matches!(&definition.node, Node::Windows(w) if w.column == column))
    }

    pub(super) fn session_window(&mut self, arguments: &[&'a ast::Expr], offset: usize) -> Result<Expr> {
        let &[time, gap] = arguments else {
            return Err(self
                .analyzer
                .error(offset, "session_window takes a time and a gap: session_window(ts, '5 minutes')"));
        };
        let (mut start, watermark, is_local) = self.event_time(time)?;
        if is_local {
            start = self.context().relabel(start, &types::TIMESTAMP_NTZ)?;
        }
        let (gap_offset, gap) = (node::position(gap), self.apart(true, |this| this.bind(gap))?);
        let gap = match (gap.data_type(), gap.as_literal().and_then(|gap| microseconds(gap).ok())) {
            (&types::STRING, Some(gap)) => literal::duration(gap),
            (&types::STRING, None) => {
                let gap = self.analyzer.at(gap_offset, self.context().cast(gap, &types::CALENDAR))?;
                if gap.as_literal().is_some_and(|gap| gap.is_null(0)) {
                    return Err(self.analyzer.error(gap_offset, "this is not a length of time, such as '5 minutes'"));
                }
                gap
            }
            (&types::DAY_TIME | &types::CALENDAR, _) => gap,
            _ => {
                return Err(self
                    .analyzer
                    .error(gap_offset, "a session's gap must be text such as '5 minutes', or an interval"));
            }
        };
        let end = self.call("+", vec![start.clone(), gap], offset)?;
        let session = self.context().named_struct([("start".to_owned(), start), ("end".to_owned(), end)])?;
        self.shared_value("session_window", session, Role { watermark, is_session: true }, offset)
    }

    /// Whether this node makes each row's own session, with no aggregate to drop the empty ones.
    pub(super) fn is_new_session(&self, node: &Node, column: ColumnId) -> bool {
        let Node::Extend(columns) = node else { return false };
        self.context().role(column).is_session
            && self.keys.iter().all(|key| as_column(key) != Some(column))
            && columns.iter().any(|(id, value)| *id == column && as_column(value).is_none())
    }

    pub(super) fn is_not_empty(&self, session: ColumnId) -> Result<Expr> {
        let field = |name| get_field(self.context().column(session), name);
        self.context().call(">", vec![field("end")?, field("start")?])
    }

    pub(super) fn window_time(&mut self, arguments: &[&'a ast::Expr], offset: usize) -> Result<Expr> {
        let bound = self.apart(false, |this| this.bind_all(arguments))?;
        match bound.as_slice() {
            [window] if is_window(window.data_type()) => {
                let role = Role { is_session: false, ..self.context().role_of(window) };
                let time = self.last_instant(window.clone(), offset)?;
                self.shared_value("window_time", time, role, offset)
            }
            _ => Err(self.analyzer.error(offset, "window_time takes the column that window or session_window made")),
        }
    }

    fn last_instant(&self, window: Expr, offset: usize) -> Result<Expr> {
        self.call("-", vec![get_field(window, "end")?, literal::duration(1)], offset)
    }

    /// A column with a role. Equal values share one, so that the select list can repeat a key of `GROUP BY`.
    fn shared_value(&mut self, name: &str, value: Expr, role: Role, offset: usize) -> Result<Expr> {
        let known = self.pending.iter().find_map(|definition| match &definition.node {
            Node::Extend(columns) => columns.iter().find(|(_, known)| *known == value).map(|(column, _)| *column),
            _ => None,
        });
        let column = known.map_or_else(|| self.defer_value(name, value.clone(), role, offset), Ok)?;
        Ok(self.context().column(column))
    }

    /// A window's argument as a `TIMESTAMP`, its watermark, and whether it was a `TIMESTAMP_NTZ`.
    fn event_time(&mut self, argument: &'a ast::Expr) -> Result<(Expr, Option<usize>, bool)> {
        let offset = node::position(argument);
        let mut time = self.apart(true, |this| this.bind(argument))?;
        let watermark = self.context().role_of(&time).watermark.filter(|_| !matches!(argument, ast::Expr::Cast { .. }));
        if is_window(time.data_type()) {
            time = self.last_instant(time, offset)?;
        }
        match time.data_type() {
            &types::TIMESTAMP_NTZ => Ok((self.context().relabel(time, &types::timestamp())?, None, true)),
            DataType::Timestamp(..) | DataType::Date32 | DataType::Null | &types::STRING => {
                Ok((self.analyzer.at(offset, self.context().cast(time, &types::timestamp()))?, watermark, false))
            }
            other => Err(self.analyzer.error(
                offset,
                format_args!(
                    "a window needs a TIMESTAMP, but this is {}; convert it, as with timestamp_seconds() or timestamp_millis()",
                    types::sql_name(other)
                ),
            )),
        }
    }

    fn duration(&mut self, argument: &'a ast::Expr) -> Result<i64> {
        let offset = node::position(argument);
        let value = self.apart(true, |this| this.bind(argument))?;
        let value = self.analyzer.at(offset, value.constant())?;
        let value =
            value.ok_or_else(|| self.analyzer.error(offset, "a window's length, slide and start must be constants"))?;
        self.analyzer.at(offset, microseconds(&value))
    }
}

fn microseconds(value: &dyn Array) -> Result<i64> {
    match value.data_type() {
        _ if value.logical_null_count() > 0 => Err(Error::refused("a length of time cannot be null")),
        &types::STRING => text::parse_duration(value.as_string_view().value(0)),
        &types::DAY_TIME => Ok(value.as_primitive::<DurationMicrosecondType>().value(0)),
        DataType::Int32 => Ok(value.as_primitive::<Int32Type>().value(0).into()),
        DataType::Int64 => Ok(value.as_primitive::<Int64Type>().value(0)),
        _ => Err(Error::refused("this must be a fixed length of time, such as '10 minutes'; months and years are not")),
    }
}

fn is_window(data_type: &DataType) -> bool {
    let DataType::Struct(fields) = data_type else { return false };
    fields.iter().map(|field| field.name().as_str()).eq(["start", "end"])
        && fields.iter().all(|field| matches!(field.data_type(), DataType::Timestamp(..)))
}
