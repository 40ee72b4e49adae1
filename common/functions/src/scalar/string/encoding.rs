//! Between strings and bytes: character sets and Base64.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tidewheel_error::{Error, Result};

use crate::errors::{failure, or_null, quoted};
use crate::registry::Table;
use crate::rows::Args;
use crate::scalar::prepared::Prepared;
use crate::types::{BINARY, STRING};
use crate::{Binding, Expr, literal};

/// Spark writes Base64 as MIME does, in lines of 76 characters. This many bytes make one.
const BYTES_PER_LINE: usize = 57;

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("base64", |b| {
        b.takes(&[BINARY])?.map_text(|row, out| {
            for line in row.bytes(0).chunks(BYTES_PER_LINE) {
                out.push_str(if out.is_empty() { "" } else { "\r\n" });
                STANDARD.encode_string(line, out);
            }
        })
    }),
    ("unbase64", |b| {
        b.takes(&[STRING])?.try_bytes(|row, out| {
            from_base64(row.text(0), out).ok_or_else(|| malformed(row.text(0), "Base64")).map(|()| true)
        })
    }),
    ("encode", |b| {
        let b = b.takes(&[STRING, STRING])?;
        let charset = Prepared::new(&b, 1, Charset::named)?;
        b.strict(BINARY, move |args: &Args<'_>| {
            let mut charset = charset.cache();
            args.each_bytes(|row, out| {
                charset.get(row)?.encode(row.text(0), out).map(|()| true).ok_or_else(|| uncodable(row.text(1)))
            })
        })
    }),
    ("to_binary try_to_binary", to_binary),
];

/// `decode(bytes, charset)`.
pub(crate) fn decode_bytes(b: Binding<'_>) -> Result<Expr> {
    let b = b.takes(&[BINARY, STRING])?;
    let charset = Prepared::new(&b, 1, Charset::named)?;
    b.strict(STRING, move |args: &Args<'_>| {
        let mut charset = charset.cache();
        args.each_text(|row, out| {
            charset.get(row)?.decode(row.bytes(0), out).map(|()| true).ok_or_else(|| uncodable(row.text(1)))
        })
    })
}

fn to_binary(b: Binding<'_>) -> Result<Expr> {
    let mut b = b.defaults(2, &[literal::string("hex")])?.takes(&[STRING, STRING])?;
    let fails = !b.is_try();
    match b.constant_string(1)?.map(|format| format.to_lowercase()).as_deref() {
        Some("utf-8" | "utf8") => b.convert(0, &BINARY).map(|()| b.argument(0)),
        Some("hex") => b.try_bytes(move |row, out| {
            let text = row.text(0);
            Ok(or_null(literal::from_hex(text, out), fails, || malformed(text, "hexadecimal"))?.is_some())
        }),
        Some("base64") => b.try_bytes(move |row, out| {
            let text = row.text(0);
            let clean = text.bytes().all(|byte| sextet(byte).is_some() || byte == b'=' || byte.is_ascii_whitespace());
            Ok(or_null(from_base64(text, out).filter(|()| clean), fails, || malformed(text, "Base64"))?.is_some())
        }),
        Some(_) if fails => Err(b.mismatch(1, "'hex', 'base64' or 'utf-8'")),
        _ => Ok(literal::typed_null(&BINARY)),
    }
}

fn malformed(text: &str, format: &str) -> Error {
    let message = format!("{} is not {format}. Use `try_to_binary` to get NULL instead", quoted(text));
    failure("CONVERSION_INVALID_INPUT", message)
}

fn uncodable(charset: &str) -> Error {
    failure(
        "MALFORMED_CHARACTER_CODING",
        format_args!("a value is not valid in {}. Name its real character set", quoted(charset)),
    )
}

fn sextet(byte: u8) -> Option<u32> {
    Some(u32::from(match byte {
        b'A'..=b'Z' => byte - b'A',
        b'a'..=b'z' => byte - b'a' + 26,
        b'0'..=b'9' => byte - b'0' + 52,
        b'+' => 62,
        b'/' => 63,
        _ => return None,
    }))
}

/// Java's MIME decoder: it skips foreign characters and needs no padding, but padding must be right and come last.
fn from_base64(text: &str, out: &mut Vec<u8>) -> Option<()> {
    let (data, padding) = text.split_at(text.find('=').unwrap_or(text.len()));
    let (mut bits, mut count) = (0_u32, 0);
    for value in data.bytes().filter_map(sextet) {
        (bits, count) = (bits << 6 | value, (count + 1) % 4);
        if count != 1 {
            out.push((bits >> [0, 0, 4, 2][count]) as u8);
        }
    }
    let padded = match count {
        1 => return None,
        0 => padding.is_empty(),
        2 => padding.is_empty() || padding.starts_with("=="),
        _ => true,
    };
    (padded && padding.bytes().all(|byte| sextet(byte).is_none())).then_some(())
}

#[derive(Clone, Copy)]
enum Charset {
    Utf8,
    /// One byte for each character, up to this one.
    Single(u8),
    /// UTF-16 or UTF-32, by the width of a unit.
    Wide {
        width: usize,
        little_endian: bool,
        marked: bool,
    },
}

impl Charset {
    fn named(name: &str) -> Result<Self> {
        let wide = |width, little_endian, marked| Self::Wide { width, little_endian, marked };
        Ok(match name.to_uppercase().as_str() {
            "UTF-8" => Self::Utf8,
            "US-ASCII" => Self::Single(0x7f),
            "ISO-8859-1" => Self::Single(0xff),
            "UTF-16" => wide(2, false, true),
            "UTF-16BE" => wide(2, false, false),
            "UTF-16LE" => wide(2, true, false),
            "UTF-32" => wide(4, false, false),
            _ => {
                let known = "US-ASCII, ISO-8859-1, UTF-8, UTF-16BE, UTF-16LE, UTF-16 or UTF-32";
                let message = format!("{} is not a character set. Use {known}", quoted(name));
                return Err(failure("INVALID_PARAMETER_VALUE.CHARSET", message));
            }
        })
    }

    fn encode(self, text: &str, out: &mut Vec<u8>) -> Option<()> {
        match self {
            Self::Utf8 => out.extend_from_slice(text.as_bytes()),
            Self::Single(last) => {
                for c in text.chars() {
                    out.push(u8::try_from(c).ok().filter(|&byte| byte <= last)?);
                }
            }
            Self::Wide { width: 4, .. } => out.extend(text.chars().flat_map(|c| u32::from(c).to_be_bytes())),
            Self::Wide { little_endian, marked, .. } => {
                let units = (marked && !text.is_empty()).then_some(0xfeff).into_iter().chain(text.encode_utf16());
                out.extend(units.flat_map(|unit| if little_endian { unit.to_le_bytes() } else { unit.to_be_bytes() }));
            }
        }
        Some(())
    }

    fn decode(self, bytes: &[u8], out: &mut String) -> Option<()> {
        match self {
            Self::Utf8 => out.push_str(str::from_utf8(bytes).ok()?),
            Self::Single(last) if bytes.iter().any(|&byte| byte > last) => return None,
            Self::Single(_) => out.extend(bytes.iter().map(|&byte| char::from(byte))),
            Self::Wide { width, .. } if !bytes.len().is_multiple_of(width) => return None,
            Self::Wide { width, little_endian, marked } => {
                let marked = marked || width == 4;
                let little_endian = little_endian || marked && bytes.starts_with(&[0xff, 0xfe]);
                let append = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
                let unit = |bytes: &[u8]| {
                    if little_endian { bytes.iter().rfold(0, append) } else { bytes.iter().fold(0, append) }
                };
                let mut units = bytes.chunks(width).map(unit).peekable();
                units.next_if(|&unit| marked && unit == 0xfeff);
                *out = match width {
                    4 => units.map(char::from_u32).collect::<Option<_>>()?,
                    _ => char::decode_utf16(units.map(|unit| unit as u16)).map(Result::ok).collect::<Option<_>>()?,
                };
            }
        }
        Some(())
    }
}
