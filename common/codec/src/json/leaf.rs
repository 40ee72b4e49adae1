//! Which JSON values each simple type takes.

use base64::Engine;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};
use tidewheel_functions::text;

use super::node::Context;
use super::scanner::{NON_NUMERIC_NUMBERS, Number};
use super::{JsonOptions, Scanned, Scanner, Token, copy_value};
use crate::column::{Column, Kind};

const BASE64: GeneralPurpose =
    GeneralPurpose::new(&base64::alphabet::STANDARD, GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true));

/// Appends the next value, or appends a null and gives false if it does not fit.
#[inline(always)]
pub(super) fn read(column: &mut Column, scanner: &mut Scanner, context: &mut Context) -> Scanned<bool> {
    let start = scanner.position();
    match column.kind() {
        Kind::String => {
            if let Some(text) = scanner.plain_string() {
                column.push_str(text);
                return Ok(true);
            }
        }
        kind @ (Kind::Long | Kind::Int) => match scanner.plain_long() {
            Some(long) if kind == Kind::Long || i32::try_from(long).is_ok() => {
                column.push_word(long);
                return Ok(true);
            }
            _ => scanner.go_back(start),
        },
        _ => {}
    }
    scanner.aside(|scanner| read_any(column, scanner, context))
}

#[inline(never)]
fn read_any(column: &mut Column, scanner: &mut Scanner, context: &mut Context) -> Scanned<bool> {
    scanner.peek();
    let (start, token) = (scanner.position(), scanner.token()?);
    let pushed = match (column.kind(), token) {
        (_, Token::Null) => {
            column.push_null();
            Some(())
        }
        (_, Token::String(string)) => {
            push_string(column, string.text(&mut context.scratch), &context.options, &mut context.scratch_bytes)
        }
        (Kind::String, _) if context.keeps_spelling => {
            scanner.skip_rest(token)?;
            column.push_str(scanner.since(start));
            Some(())
        }
        (Kind::String, _) => {
            context.scratch_bytes.clear();
            copy_value(token, scanner, &mut context.scratch, &mut context.scratch_bytes)?;
            column.push_utf8(&context.scratch_bytes);
            Some(())
        }
        (_, Token::Number(number)) => push_number(column, number),
        (kind, Token::Boolean(value)) => (kind == Kind::Boolean).then(|| column.push_word(value.into())),
        (_, Token::Object | Token::Array) => scanner.skip_rest(token).map(|()| None)?,
    };
    if pushed.is_none() {
        column.push_null();
        context.mismatch.get_or_insert_with(|| column.mismatch(scanner.since(start)));
    }
    Ok(pushed.is_some())
}

fn push_number(column: &mut Column, number: Number) -> Option<()> {
    match column.kind() {
        Kind::Long => column.push_word(number.long?),
        Kind::Int => column.push_word(i32::try_from(number.long?).ok()?.into()),
        Kind::Short => column.push_word(i16::try_from(number.long?).ok()?.into()),
        // Spark's parser takes a byte to be signed or unsigned, so 255 is -1.
        Kind::Byte => column.push_word(number.long.filter(|long| (-128..=255).contains(long))?),
        Kind::Double => column.push_double(number.long.map(|long| long as f64).or_else(|| number.text.parse().ok())?),
        Kind::Float => {
            column.push_double(number.long.map(|long| long as f32).or_else(|| number.text.parse().ok())?.into())
        }
        Kind::Decimal(precision, scale) => column.push_decimal(text::parse_decimal(number.text, precision, scale)?),
        Kind::Timestamp => column.push_word(number.long?.checked_mul(1_000_000)?),
        _ => return None,
    }
    Some(())
}

fn push_string(column: &mut Column, value: &str, options: &JsonOptions, scratch: &mut Vec<u8>) -> Option<()> {
    match column.kind() {
        Kind::Double | Kind::Float if options.dialect.non_numeric_numbers && NON_NUMERIC_NUMBERS.contains(&value) => {
            column.push_double(value.parse().ok()?);
        }
        Kind::Date => {
            // Spark 1.5 wrote a date as its number of days, and Spark still reads that.
            let days = || value.parse().ok().filter(|_| !options.times.has_date_pattern());
            column.push_word(options.times.date(value).or_else(days)?.into());
        }
        Kind::Binary => {
            scratch.clear();
            value.split_ascii_whitespace().try_for_each(|part| BASE64.decode_vec(part, scratch)).ok()?;
            column.push_bytes(scratch);
        }
        _ => return column.push_text(value, &options.times),
    }
    Some(())
}
