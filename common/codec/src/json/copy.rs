//! Prints a JSON value anew, as Spark does when it gives part of a document as a string.

use tidewheel_functions::text;

use super::escape::{quote_from, write_string};
use super::restyle::escape_from;
use super::scanner::Number;
use super::{Scanned, Scanner, Token};

/// As [`copy_plainly`], but with escapes for the characters that take four bytes, such as emoji.
pub(crate) fn copy_value<'a>(
    token: Token<'a>,
    scanner: &mut Scanner<'a>,
    scratch: &mut String,
    out: &mut Vec<u8>,
) -> Scanned<()> {
    let start = out.len();
    copy_plainly(token, scanner, scratch, out).map(|()| escape_from('\u{10000}', start, out))
}

/// Appends the value that starts with `token`, without white space, and with fractions as Java prints doubles.
pub(super) fn copy_plainly<'a>(
    token: Token<'a>,
    scanner: &mut Scanner<'a>,
    scratch: &mut String,
    out: &mut Vec<u8>,
) -> Scanned<()> {
    match token {
        Token::String(string) => write_string(string.text(scratch).as_bytes(), out),
        Token::Number(Number { long: Some(long), .. }) => text::write_long(out, long),
        Token::Number(Number { is_whole: true, text, .. }) => out.extend_from_slice(text.as_bytes()),
        Token::Number(number) => {
            let (start, value) = (out.len(), number.text.parse().unwrap_or(f64::NAN));
            text::write_double(out, value);
            if !value.is_finite() {
                quote_from(start, out);
            }
        }
        Token::Boolean(value) => out.extend_from_slice(if value { b"true" } else { b"false" }),
        Token::Null => out.extend_from_slice(b"null"),
        Token::Array => {
            out.push(b'[');
            scanner
                .elements(|scanner| copy_plainly(scanner.token()?, scanner, scratch, out).map(|()| out.push(b',')))?;
            close(b']', out);
        }
        Token::Object => {
            out.push(b'{');
            scanner.members(|scanner, name| {
                write_string(name.text(scratch).as_bytes(), out);
                out.push(b':');
                copy_plainly(scanner.token()?, scanner, scratch, out).map(|()| out.push(b','))
            })?;
            close(b'}', out);
        }
    }
    Ok(())
}

/// Ends an array or an object, each of whose items was written with a comma after it.
pub(super) fn close(bracket: u8, out: &mut Vec<u8>) {
    out.pop_if(|last| *last == b',');
    out.push(bracket);
}
