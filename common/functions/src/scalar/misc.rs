//! Functions of types, of errors, of the batch's time and of chance.

use std::sync::Arc;

use arrow::array::{ArrayRef, NullArray, StringViewArray};
use arrow::datatypes::DataType;
use rand::Rng;
use rand::seq::SliceRandom;
use tidewheel_error::{Error, Result};

use crate::errors::failure;
use crate::interval_fields::Fields;
use crate::native::Native;
use crate::registry::Table;
use crate::rows::Args;
use crate::types::{self, BOOLEAN, DATE, DOUBLE, STRING, TIMESTAMP_NTZ};
use crate::{Binding, Expr, Input, Kernel, Value, Volatility, cast, cast_named, lists, literal};

pub(super) const FUNCTIONS: Table = &[
    ("bigint binary boolean date decimal double float int smallint string timestamp tinyint", |b| {
        b.arity(1, 1)?;
        cast_named(b.argument(0), b.name, b.session.cast_mode(), b.session)
    }),
    ("typeof", |b| {
        b.arity(1, 1)?;
        let interval = Fields::of(&b.arguments[0]).map(|fields| format!("interval {fields}").to_lowercase());
        Ok(literal::string(&interval.unwrap_or_else(|| types::simple_name(&b.data_type(0)))))
    }),
    ("raise_error", |b| {
        b.takes(&[STRING])?.eager(DataType::Null, |args: &Args<'_>| {
            let raise = |text| Err(failure("USER_RAISED_EXCEPTION", text));
            args.visit(|row| {
                row.map_or(Ok(()), |row| raise(if row.is_null(0) { "null".into() } else { row.text(0).to_owned() }))
            })?;
            Ok(Arc::new(NullArray::new(args.rows)) as ArrayRef)
        })
    }),
    ("assert_true", |b| {
        let b = b
            .defaults(2, &[literal::string("the condition of `assert_true` is not true")])?
            .takes(&[BOOLEAN, STRING])?;
        b.call("if", [b.argument(0), literal::null(), b.call("raise_error", [b.argument(1)])?])
    }),
    ("current_timestamp now", |b| batch_time(b, &types::timestamp())),
    ("current_date curdate", |b| batch_time(b, &DATE)),
    ("localtimestamp", |b| batch_time(b, &TIMESTAMP_NTZ)),
    ("current_timezone", |b| b.arity(0, 0).map(|()| literal::string(&b.session.time_zone.to_string()))),
    ("rand random", |b| unseeded(b, 0)?.kernel(DOUBLE, Arc::new(Chance::Uniform))),
    ("randn", |b| unseeded(b, 0)?.kernel(DOUBLE, Arc::new(Chance::Normal))),
    ("uuid", |b| unseeded(b, 0)?.kernel(STRING, Arc::new(Chance::Uuid))),
    ("shuffle", |b| {
        let b = unseeded(b, 1)?;
        let data_type = types::list_of(b.element_type(0)?);
        b.kernel(data_type, Arc::new(Chance::Shuffle))
    }),
];

fn batch_time(b: Binding<'_>, data_type: &DataType) -> Result<Expr> {
    b.arity(0, 0)?;
    let session = *b.session;
    cast(
        b.named("current_timestamp").kernel(types::timestamp(), Arc::new(BatchTime))?,
        data_type,
        session.cast_mode(),
        &session,
    )
}

#[derive(Debug)]
struct BatchTime;

impl Kernel for BatchTime {
    fn evaluate(&self, _: &[Expr], input: &Input<'_>) -> Result<Value> {
        literal::timestamp(input.context.batch_time_us).value(input)
    }

    fn volatility(&self) -> Volatility {
        Volatility::Batch
    }
}

/// Refuses a seed: in Spark its numbers depend on how rows fall into partitions, so they cannot be reproduced.
fn unseeded(b: Binding<'_>, count: usize) -> Result<Binding<'_>> {
    if b.count() == count + 1 {
        let advice = "Leave it out, or use `hash` or `xxhash64` of a key for a repeatable choice";
        return Err(Error::refused(format_args!("`{}` with a seed would not give Spark's values. {advice}", b.name)));
    }
    b.arity(count, count).map(|()| b)
}

#[derive(Debug)]
enum Chance {
    Uniform,
    Normal,
    Uuid,
    Shuffle,
}

impl Kernel for Chance {
    fn evaluate(&self, arguments: &[Expr], input: &Input<'_>) -> Result<Value> {
        let (mut random, rows) = (rand::rng(), 0..input.rows());
        Ok(Value::Array(match self {
            Self::Uniform => f64::array(rows.map(|_| random.random()).collect(), None, &DOUBLE),
            Self::Normal => {
                // The Box-Muller transform.
                let normal = |(radius, angle): (f64, f64)| {
                    (-2.0 * (1.0 - radius).ln()).sqrt() * (std::f64::consts::TAU * angle).cos()
                };
                f64::array(rows.map(|_| normal(random.random())).collect(), None, &DOUBLE)
            }
            Self::Uuid => {
                let uuids = rows.map(|_| uuid::Builder::from_random_bytes(random.random()).into_uuid().to_string());
                Arc::new(StringViewArray::from_iter_values(uuids))
            }
            Self::Shuffle => {
                let array = arguments[0].value(input)?.into_array(input.rows())?;
                let mut order = Vec::new();
                Args::with(&array, arguments[0].data_type(), |args| {
                    args.each_list(&lists::items(&array), |row, picks| {
                        order.extend(row.range(0));
                        order.shuffle(&mut random);
                        picks.extend(order.drain(..)).map(|()| true)
                    })
                })?
            }
        }))
    }

    fn volatility(&self) -> Volatility {
        Volatility::Volatile
    }
}
