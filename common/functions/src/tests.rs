//! What cannot be asked of Spark: limits, messages and the shape of bound expressions. Agreement on values is tested
//! with the planner, which can read SQL.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int32Array, RecordBatch, StringViewArray};
use arrow::datatypes::{DataType, TimestampMicrosecondType};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tidewheel_error::{Error, ErrorKind, Result};

use crate::literal::{self, int, string};
use crate::{EvalContext, Expr, FunctionRegistry, Session, Zone, types};

fn call(name: &str, arguments: impl Into<Vec<Expr>>) -> Expr {
    FunctionRegistry::spark().call(name, arguments.into(), &Session::default()).unwrap()
}

fn evaluate(expr: &Expr, column: ArrayRef) -> Result<ArrayRef> {
    expr.evaluate(&RecordBatch::try_from_iter([("only", column)]).unwrap(), &EvalContext { batch_time_us: 42 })
}

fn ints(values: &[i32]) -> ArrayRef {
    Arc::new(Int32Array::from(values.to_vec()))
}

fn int_column() -> Expr {
    Expr::column(0, DataType::Int32)
}

#[test]
fn an_unknown_function_suggests_the_nearest() {
    let error = FunctionRegistry::spark().call("regex_replace", Vec::new(), &Session::default()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Refused);
    assert!(error.to_string().ends_with("Did you mean `regexp_replace`?"), "{error}");
}

#[test]
fn an_error_has_the_class_the_value_and_the_remedy() {
    let error = evaluate(&call("+", [int_column(), int(1)]), ints(&[0, i32::MAX])).unwrap_err();
    let expected = "[ARITHMETIC_OVERFLOW] 2147483647 + 1 overflows INT. Use `try_add` to get NULL instead, or set \
                    \"spark.sql.ansi.enabled\" to \"false\"";
    assert_eq!((error.kind(), error.to_string().as_str()), (ErrorKind::Failed, expected));
}

#[test]
fn a_failing_constant_fails_only_when_there_is_a_row() {
    let broken = call("div", [int(1), int(0)]);
    assert!(evaluate(&broken, ints(&[])).unwrap().is_empty());
    assert!(evaluate(&broken, ints(&[1])).is_err());
}

#[test]
fn time_comes_from_the_batch_and_chance_is_marked() {
    let (now, random) = (call("now", []), call("+", [call("rand", []), int(1)]));
    assert_eq!(evaluate(&now, ints(&[1, 2])).unwrap().as_primitive::<TimestampMicrosecondType>().values(), &[42, 42]);
    assert!(now.uses_batch_time() && now.is_deterministic());
    assert!(!random.is_deterministic() && random.constant().unwrap().is_none());
    let uuids = evaluate(&call("uuid", []), ints(&[1, 2])).unwrap();
    assert_ne!(uuids.as_string_view().value(0), uuids.as_string_view().value(1));
}

#[test]
fn results_whose_size_comes_from_the_data_are_limited() {
    for expr in [
        call("repeat", [string("ab"), int_column()]),
        call("space", [int_column()]),
        call("lpad", [string("a"), int_column(), string("b")]),
        call("sequence", [int(1), int_column()]),
        call("array_repeat", [int(1), int_column()]),
        call("array_insert", [call("array", [int(1)]), int_column(), int(1)]),
        call("array_repeat", [call("sequence", [int(1), int(100_000)]), call("%", [int_column(), int(1000)])]),
        call("format_string", [call("concat", [string("%"), int_column(), string("d")]), int(1)]),
    ] {
        let error = evaluate(&expr, ints(&[i32::MAX])).unwrap_err();
        assert!(error.to_string().starts_with("[RESULT_TOO_LARGE]"), "{error}");
    }
}

#[test]
fn backtracking_is_limited() {
    let matches = call("rlike", [Expr::column(0, types::STRING), string(r"^(a+)+\1b")]);
    let error = evaluate(&matches, Arc::new(StringViewArray::from_iter_values(["a".repeat(50)]))).unwrap_err();
    assert!(error.to_string().starts_with("[REGEX_TOO_COSTLY]"), "{error}");
}

#[test]
fn an_element_of_a_split_builds_no_array_and_copies_no_text() {
    let piece = call("element_at", [call("split", [Expr::column(0, types::STRING), string(",")]), int(2)]);
    assert_eq!(piece.to_string(), "element_at_of_split(#0, ',', -1, 2)");
    let lines = StringViewArray::from_iter_values(["first,the second piece of the line"]);
    let pieces = evaluate(&piece, Arc::new(lines.clone())).unwrap();
    assert!(std::ptr::eq(pieces.as_string_view().value(0), &lines.value(0)[6..]));
}

#[test]
fn time_bounds_have_the_shape_that_joins_read() {
    let time = Expr::column(0, types::timestamp());
    let bound = call("+", [literal::interval("1 HOUR").unwrap(), time.clone()]);
    assert_eq!(bound.as_call().unwrap().arguments, [time, literal::duration(3_600_000_000)]);
}

#[test]
fn casts_to_different_interval_fields_stay_different() {
    let later_by = |to| {
        let interval = crate::cast_named(int_column(), to, crate::CastMode::Ansi, &Session::default()).unwrap();
        call("+", [literal::timestamp(0), interval])
    };
    assert_ne!(later_by("INTERVAL MINUTE"), later_by("INTERVAL HOUR"));
}

/// Values at the edges of every type.
fn edge_values() -> Vec<Expr> {
    let texts =
        ["", "é😀", "%", "[", "\\", "-", "yyyy", "day", "UTC", "1", "+294247-01-10", "1e999999999", "$9", "utf-16"];
    let numbers = "0 -1 2 38 -2147483648 -128Y 9223372036854775807 -9223372036854775808 1e308 -0.5 4.9E-324 3.4E38F \
                   99999999999999999999999999999999999999 .99999999999999999999999999999999999999";
    let mut values: Vec<_> = texts.map(string).into();
    values.extend(numbers.split(' ').map(|number| literal::number(number).unwrap()));
    values.extend(
        [i64::MIN, 0, i64::MAX].into_iter().flat_map(|micros| [literal::timestamp(micros), literal::duration(micros)]),
    );
    values.extend([literal::date(i32::MIN), literal::date(i32::MAX), literal::of(i32::MIN, &types::YEAR_MONTH)]);
    values.extend([literal::null(), literal::boolean(true), literal::double(f64::NAN), literal::binary(&[0xff])]);
    values.extend([call("array", []), call("array", [int(1), literal::null()]), call("array", [string("a")])]);
    values.extend([
        call("array", [call("array", [literal::null()])]),
        call("map", []),
        call("map", [string("a"), int(1)]),
    ]);
    values.extend([
        call("struct", []),
        call("struct", [literal::null()]),
        call("make_interval", [int(178_000_000), int(1), int(300_000_000)]),
    ]);
    values
}

#[test]
fn no_arguments_make_a_function_panic() {
    let (registry, values, mut random) = (FunctionRegistry::spark(), edge_values(), StdRng::seed_from_u64(1));
    let operators = "+ - * / % div & ~ << = < <=> in between case case_value get_item and not".split(' ');
    let zone = Zone::parse("America/New_York").unwrap();
    let mut panics = Vec::new();
    for name in registry.names().into_iter().chain(operators) {
        for _ in 0..200 {
            let count = *[0, 1, 1, 2, 2, 2, 2, 3, 3, 4, 6].choose(&mut random).unwrap();
            let arguments: Vec<_> = (0..count).map(|_| values.choose(&mut random).unwrap().clone()).collect();
            let session = Session { ansi: random.random(), time_zone: if random.random() { zone } else { Zone::UTC } };
            let outcome = Error::catch_panic(name, || {
                let result = registry.call(name, arguments.clone(), &session).and_then(|expr| {
                    let text = crate::cast(expr, &types::STRING, session.cast_mode(), &session)?;
                    evaluate(&text, ints(&[1, 2]))
                });
                assert!(result.as_ref().err().is_none_or(|error| error.kind() != ErrorKind::Internal), "{result:?}");
                Ok(())
            });
            panics.extend(
                outcome
                    .err()
                    .map(|error| format!("{error}: {:?}", arguments.iter().map(Expr::to_string).collect::<Vec<_>>())),
            );
        }
    }
    panics.dedup_by(|a, b| a.split(": [").next() == b.split(": [").next());
    assert!(panics.is_empty(), "{}", panics.join("\n"));
}

#[test]
fn no_cast_panics() {
    let values = edge_values();
    let zone = Zone::parse("Asia/Tokyo").unwrap();
    for (value, like) in values.iter().flat_map(|value| values.iter().map(move |like| (value, like))) {
        let cast = |mode| {
            crate::cast_array(
                value.as_literal().unwrap(),
                like.data_type(),
                mode,
                &Session { time_zone: zone, ansi: true },
            )
        };
        for array in [crate::CastMode::Ansi, crate::CastMode::Legacy, crate::CastMode::Try].into_iter().flat_map(cast) {
            assert_eq!(array.data_type(), like.data_type());
        }
    }
}
