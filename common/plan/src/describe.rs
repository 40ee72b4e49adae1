//! Expressions and lengths of time, in words.

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Int32Type};
use tidewheel_functions::{Expr, types};

use crate::physical::{BatchWindow, WindowSpec};

/// An expression as SQL. `column` names its columns, and `finish` has the last word on the text of each other part.
///
/// State signatures hold this text, so the form of what it gives must not change.
pub(crate) fn expression(expr: &Expr, column: &dyn Fn(usize) -> String, finish: &dyn Fn(String) -> String) -> String {
    let part = |part: &Expr| expression(part, column, finish);
    finish(match expr {
        Expr::Column { index, .. } => return column(*index),
        Expr::Lambda { parameters, body } => {
            format!(
                "({}) -> {}",
                parameters.iter().map(|id| format!("v{id}")).collect::<Vec<_>>().join(", "),
                part(body)
            )
        }
        Expr::Call(call) if expr.as_literal().is_none() => match (call.name.as_str(), call.arguments.as_slice()) {
            (name @ ("cast" | "try_cast"), [value]) => {
                format!("{name}({} AS {})", part(value), types::sql_name(&call.data_type))
            }
            ("get_field", [value, position]) if let Some(name) = field_name(value, position) => {
                format!("{}.{name}", part(value))
            }
            (name, [a, b]) if matches!(name, "and" | "or" | "div") || !name.starts_with(char::is_alphabetic) => {
                format!("({} {} {})", part(a), name.to_uppercase(), part(b))
            }
            (name, arguments) => format!("{name}({})", arguments.iter().map(part).collect::<Vec<_>>().join(", ")),
        },
        _ => expr.to_string(),
    })
}

fn field_name(whole: &Expr, position: &Expr) -> Option<String> {
    let DataType::Struct(fields) = types::element_type(whole.data_type()).unwrap_or(whole.data_type()) else {
        return None;
    };
    let position = position.as_literal()?.as_primitive_opt::<Int32Type>()?.value(0);
    Some(fields.get(position as usize)?.name().to_lowercase())
}

/// Microseconds in the largest unit that divides them.
pub(crate) fn duration(microseconds: i64) -> String {
    let units = [
        ("day", 86_400_000_000),
        ("hour", 3_600_000_000),
        ("minute", 60_000_000),
        ("second", 1_000_000),
        ("millisecond", 1_000),
    ];
    let fits = |&(_, length): &(&str, i64)| microseconds % length == 0 && (microseconds != 0 || length <= 1_000_000);
    let (unit, length) = units.into_iter().find(fits).unwrap_or(("microsecond", 1));
    let count = microseconds / length;
    format!("{count} {unit}{}", if count.abs() == 1 { "" } else { "s" })
}

pub(crate) fn window(time: &str, spec: WindowSpec) -> String {
    let shown = if spec.offset_us != 0 { 3 } else { 1 + usize::from(spec.slide_us != spec.length_us) };
    let durations = [spec.length_us, spec.slide_us, spec.offset_us].map(|length| format!("'{}'", duration(length)));
    format!("window({time}, {})", durations[..shown].join(", "))
}

pub(crate) fn batch_window(window: BatchWindow) -> String {
    format!("the last {} batches, every {}", window.length, window.slide)
}
