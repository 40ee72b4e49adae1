//! Which type values of different types are brought to. The rules differ with ANSI mode.

use arrow::datatypes::DataType;

use super::{
    BIGINT, BINARY, BOOLEAN, CALENDAR, DATE, DOUBLE, STRING, is_ansi_interval, is_datetime, is_integral, list_of,
    map_of, map_types, struct_of, timestamp,
};
use crate::{Session, decimal};

/// The type that holds values of both types, as `UNION`, `CASE` and `coalesce` choose it.
pub fn wider_type(a: &DataType, b: &DataType, session: &Session) -> Option<DataType> {
    widen(a, b, session, true)
}

/// As [`wider_type`], for the functions that do not mix strings with other types.
pub(crate) fn wider_without_strings(a: &DataType, b: &DataType, session: &Session) -> Option<DataType> {
    widen(a, b, session, false)
}

/// As [`wider_without_strings`], for the functions that do not make a new decimal type either.
pub(crate) fn tightest_type(a: &DataType, b: &DataType, session: &Session) -> Option<DataType> {
    let wider = wider_without_strings(a, b, session)?;
    [a, b].iter().all(|side| !matches!(side, DataType::Decimal128(..)) || **side == wider).then_some(wider)
}

/// The [`wider_type`] of any number of types.
pub(crate) fn common_type(types: &[DataType], session: &Session) -> Option<DataType> {
    // Without ANSI, a string unites types that nothing else does, such as INT and DATE, so strings go first.
    let (first, rest): (Vec<_>, Vec<_>) = types.iter().partition(|&data_type| !session.ansi && *data_type == STRING);
    first.into_iter().chain(rest).try_fold(DataType::Null, |wider, next| wider_type(&wider, next, session))
}

/// The type in which `=` and `<` compare values of these types.
pub(crate) fn comparison_type(a: &DataType, b: &DataType, session: &Session) -> Option<DataType> {
    match (a, b) {
        (&STRING, other) | (other, &STRING) if !other.is_nested() && *other != DataType::Null => match other {
            DataType::Decimal128(..) => Some(DOUBLE),
            _ if session.ansi => with_string(other, session),
            _ if is_ansi_interval(other) => None,
            _ => Some(other.clone()),
        },
        _ => wider_without_strings(a, b, session),
    }
}

/// Whether a function that takes `to` accepts `from`.
pub(crate) fn casts_implicitly(from: &DataType, to: &DataType, session: &Session) -> bool {
    if let (Some(from), Some(to)) = (map_types(from), map_types(to)) {
        return casts_implicitly(from.0, to.0, session) && casts_implicitly(from.1, to.1, session);
    }
    match (from, to) {
        _ if from == to => true,
        (DataType::Null, _) => true,
        (DataType::List(from), DataType::List(to)) => casts_implicitly(from.data_type(), to.data_type(), session),
        (&STRING, _) if session.ansi => !to.is_nested() && *to != CALENDAR,
        (&STRING, _) => to.is_numeric() || is_datetime(to) || *to == BINARY,
        (_, &STRING) => !from.is_nested() && *from != CALENDAR,
        _ => from.is_numeric() && to.is_numeric() || is_datetime(from) && is_datetime(to),
    }
}

fn widen(a: &DataType, b: &DataType, session: &Session, strings: bool) -> Option<DataType> {
    let inner = |a: &DataType, b: &DataType| widen(a, b, session, strings);
    match (a, b) {
        _ if a == b => Some(a.clone()),
        (DataType::Null, other) | (other, DataType::Null) => Some(other.clone()),
        _ if a.is_numeric() && b.is_numeric() => Some(wider_number(a, b, session)),
        (&DATE, other) | (other, &DATE) if is_datetime(other) => Some(other.clone()),
        (DataType::Timestamp(..), DataType::Timestamp(..)) => Some(timestamp()),
        (&STRING, other) | (other, &STRING) if strings => with_string(other, session),
        (DataType::List(a), DataType::List(b)) => inner(a.data_type(), b.data_type()).map(list_of),
        (DataType::Struct(a), DataType::Struct(b)) if a.len() == b.len() => {
            let fields = a.iter().zip(b).map(|(a, b)| {
                let same_name = a.name().to_lowercase() == b.name().to_lowercase();
                Some((a.name(), inner(a.data_type(), b.data_type()).filter(|_| same_name)?))
            });
            fields.collect::<Option<Vec<_>>>().map(struct_of)
        }
        _ => {
            let (a, b) = (map_types(a)?, map_types(b)?);
            Some(map_of(inner(a.0, b.0)?, inner(a.1, b.1)?))
        }
    }
}

fn with_string(other: &DataType, session: &Session) -> Option<DataType> {
    match other {
        _ if other.is_nested() || *other == CALENDAR => None,
        &BINARY | &BOOLEAN if !session.ansi => None,
        _ if !session.ansi => Some(STRING),
        _ if is_integral(other) => Some(BIGINT),
        _ if other.is_numeric() => Some(DOUBLE),
        _ if is_ansi_interval(other) => None,
        _ => Some(other.clone()),
    }
}

fn wider_number(a: &DataType, b: &DataType, session: &Session) -> DataType {
    match (a, b) {
        (DataType::Float32, other) | (other, DataType::Float32) if is_integral(other) && !session.ansi => {
            DataType::Float32
        }
        _ if is_integral(a) && is_integral(b) => if a.primitive_width() > b.primitive_width() { a } else { b }.clone(),
        _ => match (decimal::Shape::of(a), decimal::Shape::of(b)) {
            (Some(a), Some(b)) => a.wider(b).data_type(),
            _ => DOUBLE,
        },
    }
}
