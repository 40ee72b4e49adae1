//! Measuring strings, finding things in them, and taking parts of them without copying.

use std::ops::Range;

use tidewheel_error::Result;

use super::{byte_offset, length, string_or_binary};
use crate::registry::Table;
use crate::rows::{Args, Row};
use crate::types::{BINARY, BOOLEAN, INT, STRING};
use crate::{Binding, Expr, literal};

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("length len char_length character_length", |b| match string_or_binary(&b, 1) {
        BINARY => count_bytes(b, 1),
        _ => b.takes(&[STRING])?.map(INT, |row| length(row.text(0))),
    }),
    ("octet_length", |b| count_bytes(b, 1)),
    ("bit_length", |b| count_bytes(b, 8)),
    ("startswith", |b| test(b, |text, part| text.starts_with(part))),
    ("endswith", |b| test(b, |text, part| text.ends_with(part))),
    ("contains", |b| test(b, |text, part| memchr::memmem::find(text, part).is_some())),
    ("instr", |b| b.takes(&[STRING, STRING])?.map(INT, |row| locate(row.text(1), row.text(0), 1))),
    ("locate position", |b| {
        let find = |row: Row<'_>| match [0, 1, 2].map(|argument| row.is_null(argument)) {
            [_, _, true] => Some(0),
            [false, false, _] => Some(locate(row.text(0), row.text(1), row.long(2))),
            _ => None,
        };
        let b = b.defaults(3, &[literal::int(1)])?.takes(&[STRING, STRING, INT])?;
        b.eager(INT, move |args: &Args<'_>| args.each(|row| Ok(find(row))))
    }),
    ("find_in_set", |b| {
        let find =
            |row: Row<'_>| row.text(1).split(',').position(|item| item == row.text(0)).map_or(0, |at| at as i64 + 1);
        b.takes(&[STRING, STRING])?.map(INT, find)
    }),
    ("substring substr", |b| substring(b.named("substring").defaults(3, &[literal::int(i32::MAX)])?)),
    ("left", |b| b.arity(2, 2).and_then(|()| b.call("substring", [b.argument(0), literal::int(1), b.argument(1)]))),
    ("right", |b| {
        b.takes(&[STRING, INT])?.map_part(|row, text| byte_offset(text, length(text) - row.long(1))..text.len())
    }),
    ("substring_index", |b| {
        b.takes(&[STRING, STRING, INT])?.map_part(|row, text| up_to_delimiter(text, row.text(1), row.long(2)))
    }),
    ("trim", |b| trim(chars_last(b), true, true)),
    ("ltrim", |b| trim(chars_last(b), true, false)),
    ("rtrim", |b| trim(chars_last(b), false, true)),
    ("btrim", |b| trim(b, true, true)),
];

fn count_bytes(b: Binding<'_>, factor: i64) -> Result<Expr> {
    let data_type = string_or_binary(&b, 1);
    b.takes(&[data_type])?.map(INT, move |row| row.bytes(0).len() as i64 * factor)
}

fn test(b: Binding<'_>, holds: impl Fn(&[u8], &[u8]) -> bool + Send + Sync + 'static) -> Result<Expr> {
    let data_type = string_or_binary(&b, 2);
    b.takes(&[data_type.clone(), data_type])?.map(BOOLEAN, move |row| holds(row.bytes(0), row.bytes(1)))
}

/// The position of `part` at or after `start`, or 0.
fn locate(part: &str, text: &str, start: i64) -> i64 {
    if start < 1 || part.is_empty() {
        return (start >= 1).into();
    }
    let from = byte_offset(text, start - 1);
    memchr::memmem::find(&text.as_bytes()[from..], part.as_bytes()).map_or(0, |at| length(&text[..from + at]) + 1)
}

/// The positions from 0 that `substring` takes. They may reach beyond the end.
pub(super) fn substring_range(position: i64, count: i64, total: impl FnOnce() -> i64) -> Range<i64> {
    let start = if position < 0 { total() + position } else { (position - 1).max(0) };
    start.max(0)..(start + count).max(start).max(0)
}

/// The bytes of a range of characters.
pub(super) fn char_range(text: &str, chars: Range<i64>) -> Range<usize> {
    let start = byte_offset(text, chars.start);
    start..start + byte_offset(&text[start..], chars.end - chars.start)
}

/// The part of `bytes` that `substring` takes.
pub(super) fn sub_bytes(bytes: &[u8], position: i64, count: i64) -> &[u8] {
    let range = substring_range(position, count, || bytes.len() as i64);
    &bytes[bytes.len().min(range.start as usize)..bytes.len().min(range.end as usize)]
}

fn substring(b: Binding<'_>) -> Result<Expr> {
    if string_or_binary(&b, 1) == BINARY {
        return b.takes(&[BINARY, INT, INT])?.try_bytes(|row, out| {
            out.extend_from_slice(sub_bytes(row.bytes(0), row.long(1), row.long(2)));
            Ok(true)
        });
    }
    b.takes(&[STRING, INT, INT])?
        .map_part(|row, text| char_range(text, substring_range(row.long(1), row.long(2), || length(text))))
}

/// What comes before the `count`th delimiter, or after it if counting from the end. Delimiters may overlap.
fn up_to_delimiter(text: &str, delimiter: &str, count: i64) -> Range<usize> {
    if delimiter.is_empty() || count == 0 {
        return 0..0;
    }
    let windows = text.as_bytes().windows(delimiter.len()).enumerate();
    let mut starts = windows.filter(|(_, window)| *window == delimiter.as_bytes()).map(|(start, _)| start);
    let skipped = count.unsigned_abs() as usize - 1;
    if count > 0 {
        0..starts.nth(skipped).unwrap_or(text.len())
    } else {
        starts.nth_back(skipped).map_or(0, |start| start + delimiter.len())..text.len()
    }
}

/// `trim(chars, text)` has the characters first.
fn chars_last(mut b: Binding<'_>) -> Binding<'_> {
    b.arguments.reverse();
    b
}

fn trim(b: Binding<'_>, start: bool, end: bool) -> Result<Expr> {
    b.defaults(2, &[literal::string(" ")])?.takes(&[STRING, STRING])?.map_part(move |row, text| {
        let chars = row.text(1);
        let unwanted = |c: char| chars.chars().any(|listed| listed == c);
        let rest = if start { text.trim_start_matches(unwanted) } else { text };
        let from = text.len() - rest.len();
        from..from + if end { rest.trim_end_matches(unwanted) } else { rest }.len()
    })
}
