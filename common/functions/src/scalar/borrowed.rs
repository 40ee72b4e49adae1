//! The functions that DataFusion implements as Spark does. Their signatures are Spark's, so coercion stays ours.

use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion_common::DataFusionError;
use datafusion_common::config::ConfigOptions;
use datafusion_expr::{ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF};
use datafusion_functions::{crypto, string as df_string, unicode};
use datafusion_spark::function::{bitmap, hash, math, string, url};
use tidewheel_error::{Error, Result};

use crate::errors::failure;
use crate::limits::check_batch_bytes;
use crate::registry::Table;
use crate::rows::Args;
use crate::types::{BIGINT, BINARY, BOOLEAN, INT, STRING};
use crate::{Binding, Expr, lists};

pub(super) const FUNCTIONS: Table = &[
    ("ascii", |b| borrow(b, string::ascii(), &[STRING], INT)),
    ("bin", |b| borrow(b, math::bin(), &[BIGINT], STRING)),
    ("bitmap_bit_position", |b| borrow(b, bitmap::bitmap_bit_position(), &[BIGINT], BIGINT)),
    ("bitmap_bucket_number", |b| borrow(b, bitmap::bitmap_bucket_number(), &[BIGINT], BIGINT)),
    ("bitmap_count", |b| borrow(b, bitmap::bitmap_count(), &[BINARY], BIGINT)),
    ("chr char", |b| borrow(b, string::char(), &[BIGINT], STRING)),
    ("crc32", |b| borrow(b, hash::crc32(), &[BINARY], BIGINT)),
    ("factorial", |b| borrow(b, math::factorial(), &[INT], BIGINT)),
    ("hex", |b| match b.data_type(0) {
        STRING | BINARY => borrow(b, math::hex(), &[BINARY], STRING),
        number if number.is_numeric() => borrow(b, math::hex(), &[BIGINT], STRING),
        _ => borrow(b, math::hex(), &[STRING], STRING),
    }),
    ("levenshtein", |b| {
        let b = b.takes_some(2, &[STRING, STRING, INT])?;
        if b.count() == 2 {
            return borrow(b, df_string::levenshtein(), &[STRING, STRING], INT);
        }
        let arguments = vec![b.call("levenshtein", &b.arguments[..2])?, b.argument(2)];
        Binding { arguments, ..b }.map(INT, |row| if row.long(0) > row.long(1) { -1 } else { row.long(0) })
    }),
    ("luhn_check", |b| borrow(b, string::luhn_check(), &[STRING], BOOLEAN)),
    ("md5", |b| borrow(b, crypto::md5(), &[BINARY], STRING)),
    ("quote", |b| borrow(b, string::quote(), &[STRING], STRING)),
    ("sha1 sha", |b| borrow(b, hash::sha1(), &[BINARY], STRING)),
    ("sha2", |b| borrow(b, hash::sha2(), &[BINARY, INT], STRING)),
    ("soundex", |b| borrow(b, string::soundex(), &[STRING], STRING)),
    ("translate", |b| borrow(b, unicode::translate(), &[STRING, STRING, STRING], STRING)),
    ("unhex", |b| borrow(b, math::unhex(), &[STRING], BINARY)),
    ("url_encode", |b| borrow(b, url::url_encode(), &[STRING], STRING)),
];

/// Binds a function that is null wherever an argument is.
fn borrow(b: Binding<'_>, udf: Arc<ScalarUDF>, parameters: &[DataType], result: DataType) -> Result<Expr> {
    b.takes(parameters)?.strict(result, move |args: &Args<'_>| invoke(&udf, args))
}

fn invoke(udf: &ScalarUDF, args: &Args<'_>) -> Result<ArrayRef> {
    static CONFIG: LazyLock<Arc<ConfigOptions>> = LazyLock::new(Arc::default);
    let failed = |error: DataFusionError| {
        failure("INVALID_PARAMETER_VALUE", format_args!("`{}`: {}", udf.name(), error.message()))
    };
    let mut arrays = args.arrays()?;
    for array in arrays.iter_mut().filter(|array| *array.data_type() == STRING) {
        // Not all of them take views.
        check_batch_bytes(array.as_string_view().total_bytes_len())?;
        *array = cast(array, &DataType::Utf8)?;
    }
    let arg_fields: Vec<FieldRef> =
        arrays.iter().map(|array| Field::new("", array.data_type().clone(), true).into()).collect();
    let result = Error::catch_panic(udf.name(), || {
        let shape = ReturnFieldArgs { arg_fields: &arg_fields, scalar_arguments: &vec![None; arrays.len()] };
        let return_field = udf.return_field_from_args(shape).map_err(failed)?;
        let values = arrays.into_iter().map(ColumnarValue::Array).collect();
        let call = ScalarFunctionArgs {
            args: values,
            arg_fields,
            number_rows: args.rows,
            return_field,
            config_options: CONFIG.clone(),
        };
        udf.invoke_with_args(call).and_then(|value| value.into_array(args.rows)).map_err(failed)
    })?;
    lists::masked(&cast(&result, args.data_type)?, args.nulls.as_ref())
}
