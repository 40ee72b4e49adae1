//! `format_string`: Java's `Formatter`, for strings, numbers and booleans.

use std::fmt::Write;

use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};

use super::numbers::group_thousands;
use super::{byte_offset, length};
use crate::binding::MANY;
use crate::decimal::{self, Rounding};
use crate::errors::{failure, quoted};
use crate::limits::check_value_bytes;
use crate::native::bits;
use crate::registry::Table;
use crate::rows::{Args, Row};
use crate::scalar::prepared::Prepared;
use crate::text::{self, split_digits};
use crate::types::{BOOLEAN, STRING, is_integral};
use crate::{Binding, Expr};

/// The greatest width or precision, so that a short format cannot ask for a huge result.
const MAX_WIDTH: usize = 9999;

pub(in crate::scalar) const FUNCTIONS: Table = &[("format_string printf", bind)];

fn bind(mut b: Binding<'_>) -> Result<Expr> {
    b.arity(1, MANY)?;
    b.coerce(0, &STRING)?;
    let types: Vec<_> = (0..b.count()).map(|position| b.data_type(position)).collect();
    // Spark would print the internal form of any other, such as a date's number of days.
    let is_plain =
        |data_type: &DataType| data_type.is_numeric() || matches!(*data_type, STRING | BOOLEAN | DataType::Null);
    if let Some(position) = types.iter().position(|data_type| !is_plain(data_type)) {
        return Err(b.mismatch(position, "a string, a number or a boolean"));
    }
    let format = Prepared::new(&b, 0, move |format| parse(format, &types))?;
    b.eager(STRING, move |args: &Args<'_>| {
        let (mut format, mut value) = (format.cache(), String::new());
        args.requiring(&[0]).each_text(|row, out| {
            for piece in format.get(row)? {
                match piece {
                    Piece::Text(text) => out.push_str(text),
                    Piece::Value(specifier) => specifier.write(row, &mut value, out),
                    Piece::OnlyNull(argument, _) if row.is_null(*argument) => {}
                    Piece::OnlyNull(_, error) => return Err(error.clone()),
                }
                check_value_bytes(out.len())?;
            }
            Ok(true)
        })
    })
}

enum Piece {
    Text(String),
    Value(Specifier),
    /// Fails unless an argument is null, which any conversion takes.
    OnlyNull(usize, Error),
}

/// `%[argument$][flags][width][.precision]conversion`.
struct Specifier {
    argument: usize,
    data_type: DataType,
    flags: String,
    width: usize,
    precision: Option<usize>,
    conversion: char,
}

fn parse(format: &str, types: &[DataType]) -> Result<Vec<Piece>> {
    let invalid = |why: &str| failure("INVALID_PARAMETER_VALUE", format_args!("the format {} {why}", quoted(format)));
    let size = |digits: &str| match digits.parse() {
        _ if digits.is_empty() => Ok(0),
        Ok(size @ ..=MAX_WIDTH) => Ok(size),
        _ => Err(failure(
            "RESULT_TOO_LARGE",
            format_args!("a number in the format {} is over {MAX_WIDTH}", quoted(format)),
        )),
    };
    let (mut pieces, mut rest, mut unnumbered, mut argument) = (Vec::new(), format, 1.., 0);
    while let Some((before, specifier)) = rest.split_once('%') {
        pieces.push(Piece::Text(before.to_owned()));
        let (digits, after) = split_digits(specifier);
        let (number, after) = after.strip_prefix('$').map_or((None, specifier), |after| (Some(digits), after));
        let (flags, after) = after.split_at(after.find(|c| !"-+ 0,(#<".contains(c)).unwrap_or(after.len()));
        let (width, after) = split_digits(after);
        let (precision, after) =
            after.strip_prefix('.').map(split_digits).map_or((None, after), |(digits, after)| (Some(digits), after));
        let conversion = after.chars().next().ok_or_else(|| invalid("ends in a %. Write %% for a percent sign"))?;
        rest = &after[conversion.len_utf8()..];
        if let '%' | 'n' = conversion {
            pieces.push(Piece::Text(if conversion == '%' { "%" } else { "\n" }.to_owned()));
            continue;
        }
        if !flags.contains('<') {
            argument = number.map_or_else(|| Ok(unnumbered.next().unwrap_or(0)), size)?;
        }
        let data_type =
            types.get(argument).filter(|_| argument > 0).ok_or_else(|| invalid("needs more arguments"))?.clone();
        let fits = match conversion.to_ascii_lowercase() {
            's' | 'b' => true,
            'd' | 'x' | 'o' | 'c' => is_integral(&data_type),
            'f' | 'e' => data_type.is_floating(),
            _ => return Err(invalid(&format!("has %{conversion}, which is not supported"))),
        };
        if !fits {
            let why = format!("has %{conversion} for an argument of another type. %d takes integers, and %f doubles");
            pieces.push(Piece::OnlyNull(argument, invalid(&why)));
        }
        let (width, precision) = (size(width)?, precision.map(size).transpose()?);
        pieces.push(Piece::Value(Specifier {
            argument,
            data_type,
            flags: flags.to_owned(),
            width,
            precision,
            conversion,
        }));
    }
    pieces.push(Piece::Text(rest.to_owned()));
    Ok(pieces)
}

impl Specifier {
    fn write(&self, row: Row<'_>, value: &mut String, out: &mut String) {
        value.clear();
        let (before, after) = self.write_value(row, value);
        if self.conversion.is_ascii_uppercase() {
            *value = value.to_uppercase();
        }
        let missing = self.width.saturating_sub(before.len() + length(value) as usize + after.len());
        let fill = |with: &'static str, wanted: bool| std::iter::repeat_n(with, if wanted { missing } else { 0 });
        let (left, zeros) = (self.flags.contains('-'), self.flags.contains('0') && !value.starts_with(['n', 'N', 'I']));
        out.extend(fill(" ", !left && !zeros).chain([before]).chain(fill("0", zeros)));
        out.extend([value, after]);
        out.extend(fill(" ", left));
    }

    /// Writes the value without its sign, and gives what goes before and after it.
    fn write_value(&self, row: Row<'_>, out: &mut String) -> (&'static str, &'static str) {
        let (at, conversion) = (self.argument, self.conversion.to_ascii_lowercase());
        if row.is_null(at) || matches!(conversion, 's' | 'b') {
            self.write_plain(row, conversion == 'b', out);
            out.truncate(self.precision.map_or(out.len(), |chars| byte_offset(out, chars as i64)));
            return ("", "");
        }
        let unsigned = || row.long(at) as u64 & u64::MAX >> (64 - bits(&self.data_type));
        let prefix = |prefix| (if self.flags.contains('#') { prefix } else { "" }, "");
        let negative = match conversion {
            'x' | 'o' => {
                _ = if conversion == 'x' { write!(out, "{:x}", unsigned()) } else { write!(out, "{:o}", unsigned()) };
                return prefix(if self.conversion == 'X' {
                    "0X"
                } else if conversion == 'x' {
                    "0x"
                } else {
                    "0"
                });
            }
            'c' => {
                out.push(char::from_u32(unsigned() as u32).unwrap_or(char::REPLACEMENT_CHARACTER));
                return ("", "");
            }
            'd' => {
                text::write_decimal(out, row.decimal(at).abs(), 0);
                row.long(at) < 0
            }
            _ => {
                write_rounded(row.double(at).abs(), self.precision.unwrap_or(6), conversion == 'e', out);
                if row.double(at).is_nan() {
                    return ("", "");
                }
                row.double(at).is_sign_negative()
            }
        };
        if self.flags.contains(',') && out.starts_with(|c: char| c.is_ascii_digit()) {
            group_thousands(out);
        }
        match negative {
            true if self.flags.contains('(') => ("(", ")"),
            true => ("-", ""),
            false => (["+", " "].into_iter().find(|sign| self.flags.contains(sign)).unwrap_or(""), ""),
        }
    }

    fn write_plain(&self, row: Row<'_>, as_boolean: bool, out: &mut String) {
        let at = self.argument;
        match self.data_type {
            _ if row.is_null(at) => out.push_str(if as_boolean { "false" } else { "null" }),
            BOOLEAN if !row.boolean(at) => out.push_str("false"),
            _ if as_boolean || self.data_type == BOOLEAN => out.push_str("true"),
            STRING => out.push_str(row.text(at)),
            DataType::Float32 => text::write_float(out, row.double(at) as f32),
            DataType::Float64 => text::write_double(out, row.double(at)),
            DataType::Decimal128(_, scale) => text::write_decimal_scientific(out, row.decimal(at), scale),
            _ => text::write_long(out, row.long(at)),
        }
    }
}

/// Rounds the digits that Java prints for the value, half up. Rust's formatting would round the exact value, half to even.
fn write_rounded(value: f64, places: usize, scientific: bool, out: &mut String) {
    if !value.is_finite() {
        return text::write_double(out, value);
    }
    let (unscaled, scale) = decimal::from_double(value);
    let exponent_of =
        |unscaled, scale| if scientific && unscaled != 0 { decimal::digits(unscaled) - 1 - scale } else { 0 };
    let kept = scale.min(places as i32 - exponent_of(unscaled, scale));
    let rounded = decimal::rescale(unscaled, kept - scale, Rounding::HalfUp).unwrap_or(0);
    let exponent = exponent_of(rounded, kept);
    // Rounding up may have made one digit too many, which is then a zero.
    let zeros = places as i32 - exponent - kept;
    text::write_decimal(out, if zeros < 0 { rounded / 10 } else { rounded }, 0);
    out.extend(std::iter::repeat_n('0', if rounded == 0 { 0 } else { zeros.max(0) as usize }));
    (out.len()..=places).for_each(|_| out.insert(0, '0'));
    if places > 0 {
        out.insert(out.len() - places, '.');
    }
    if scientific {
        _ = write!(out, "e{exponent:+03}");
    }
}
