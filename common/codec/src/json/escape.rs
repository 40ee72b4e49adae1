//! The escapes in JSON strings, read and written.

use super::Dialect;
use crate::print::HEX_DIGITS;
use crate::search::find;

/// A string as it was written, between its quotes. The scanner has checked its escapes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quoted<'a> {
    pub(crate) body: &'a str,
    pub(crate) has_escapes: bool,
}

impl<'a> Quoted<'a> {
    /// The text that it stands for, which is built in `scratch` if it has escapes.
    #[inline(always)]
    pub(crate) fn text<'b>(&self, scratch: &'b mut String) -> &'b str
    where
        'a: 'b,
    {
        if self.has_escapes { unescape(self.body, scratch) } else { self.body }
    }
}

/// The length of the escape that `bytes` starts with, if it is one.
pub(super) fn escape_length(bytes: &[u8], dialect: Dialect) -> Option<usize> {
    match bytes.get(1)? {
        b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't' => Some(2),
        b'u' => code_unit(bytes).map(|_| 6),
        b'\'' if dialect.single_quotes => Some(2),
        _ => dialect.any_escape.then_some(2),
    }
}

/// The number in the `\uXXXX` that `bytes` starts with.
fn code_unit(bytes: &[u8]) -> Option<u32> {
    let digits = bytes.strip_prefix(b"\\u")?.get(..4)?;
    digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)?))
}

fn unescape<'a>(mut body: &str, out: &'a mut String) -> &'a str {
    out.clear();
    loop {
        let (plain, escape) = body.split_at(find(body.as_bytes(), 0, b'\\', b'\\', 0));
        out.push_str(plain);
        let Some(escaped) = escape.chars().nth(1) else { return out };
        let (length, character) = match (escaped, code_unit(escape.as_bytes())) {
            (_, Some(unit)) => match (unit, code_unit(&escape.as_bytes()[6..])) {
                (0xD800..0xDC00, Some(low @ 0xDC00..0xE000)) => {
                    (12, char::from_u32(0x10000 + ((unit - 0xD800) << 10) + (low - 0xDC00)))
                }
                _ => (6, char::from_u32(unit)),
            },
            ('b', _) => (2, Some('\u{8}')),
            ('f', _) => (2, Some('\u{c}')),
            ('n', _) => (2, Some('\n')),
            ('r', _) => (2, Some('\r')),
            ('t', _) => (2, Some('\t')),
            (other, _) => (1 + other.len_utf8(), Some(other)),
        };
        // Half a surrogate pair has no UTF-8, and Java writes a question mark for it.
        out.push(character.unwrap_or('?'));
        body = &escape[length..];
    }
}

/// Appends UTF-8 text as a JSON string.
pub(crate) fn write_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    let mut from = 0;
    loop {
        let at = find(text, from, b'"', b'\\', b' ');
        out.extend_from_slice(&text[from..at]);
        match text.get(at) {
            None => return out.push(b'"'),
            Some(&byte @ (b'"' | b'\\')) => out.extend_from_slice(&[b'\\', byte]),
            Some(0x8) => out.extend_from_slice(b"\\b"),
            Some(0xC) => out.extend_from_slice(b"\\f"),
            Some(b'\n') => out.extend_from_slice(b"\\n"),
            Some(b'\r') => out.extend_from_slice(b"\\r"),
            Some(b'\t') => out.extend_from_slice(b"\\t"),
            Some(&control) => write_code_unit(control.into(), out),
        }
        from = at + 1;
    }
}

/// Appends `\uXXXX`.
pub(super) fn write_code_unit(unit: u16, out: &mut Vec<u8>) {
    out.extend_from_slice(b"\\u");
    out.extend([12, 8, 4, 0].map(|shift| HEX_DIGITS[usize::from(unit >> shift & 0xF)]));
}

/// Makes a JSON string of the text that `out` holds from `start` on.
pub(super) fn quote_from(start: usize, out: &mut Vec<u8>) {
    if find(out, start, b'"', b'\\', b' ') == out.len() {
        out.insert(start, b'"');
        out.push(b'"');
    } else {
        let text = out.split_off(start);
        write_string(&text, out);
    }
}
