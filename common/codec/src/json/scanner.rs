//! Reads JSON tokens from a record, and checks its syntax as it goes.

use super::Dialect;
use super::digits::{POWERS_OF_TEN, digits, leading_digits};
use super::escape::{Quoted, escape_length};
use crate::search::{find, line_end_length};

/// How deep arrays and objects may nest. It bounds the stack of everything that follows their structure.
pub(crate) const MAX_DEPTH: u32 = 200;

/// Why a record is not JSON. The scanner is left where it found out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Value,
    Name,
    Colon,
    Comma,
    Number,
    LeadingZero,
    Escape,
    ControlCharacter,
    OpenString,
    TooDeep,
}

pub(crate) type Scanned<T> = Result<T, Fault>;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Number<'a> {
    pub(crate) text: &'a str,
    /// Whether it is written without a fraction or an exponent.
    pub(crate) is_whole: bool,
    /// Its value, if it is whole and fits.
    pub(crate) long: Option<i64>,
}

/// A value, or the bracket that opens one.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Token<'a> {
    String(Quoted<'a>),
    Number(Number<'a>),
    Boolean(bool),
    Null,
    Object,
    Array,
}

#[derive(Clone, Debug)]
pub(crate) struct Scanner<'a> {
    text: &'a str,
    /// Always on a character boundary, and at most the length.
    at: usize,
    depth: u32,
    dialect: Dialect,
}

impl<'a> Scanner<'a> {
    #[inline(always)]
    pub(crate) fn new(text: &'a str, dialect: Dialect) -> Self {
        Self { text, at: 0, depth: 0, dialect }
    }

    #[inline(always)]
    pub(crate) fn position(&self) -> usize {
        self.at
    }

    /// What has been read from `start` on.
    pub(crate) fn since(&self, start: usize) -> &'a str {
        &self.text[start..self.at]
    }

    #[inline(always)]
    pub(crate) fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    /// Passes over bytes that the caller has recognised.
    #[inline(always)]
    pub(crate) fn advance(&mut self, bytes: usize) {
        self.at += bytes;
    }

    /// Returns to an earlier [`Scanner::position`] at the same depth.
    #[inline(always)]
    pub(crate) fn go_back(&mut self, position: usize) {
        self.at = position;
    }

    /// Runs `read` on a copy, and then takes its place. A hot loop makes its rare calls this way: as its own scanner's
    /// address is never taken, that can stay in registers.
    #[inline(always)]
    pub(crate) fn aside<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        let mut copy = self.clone();
        let result = read(&mut copy);
        (self.at, self.depth) = (copy.at, copy.depth);
        result
    }

    #[inline(always)]
    fn byte(&self, at: usize) -> u8 {
        self.text.as_bytes().get(at).copied().unwrap_or(0)
    }

    /// Passes over white space and comments, and gives the next byte, or 0 at the end.
    #[inline(always)]
    pub(crate) fn peek(&mut self) -> u8 {
        match self.byte(self.at) {
            0..=b' ' | b'/' if self.at < self.text.len() => self.aside(Self::peek_past_space),
            byte => byte,
        }
    }

    #[inline(never)]
    fn peek_past_space(&mut self) -> u8 {
        loop {
            self.at += match self.rest() {
                [b' ' | b'\t', ..] => 1,
                [b'\n' | b'\r', ..] if !self.dialect.one_line => 1,
                rest @ [b'/', b'/', ..] if self.dialect.comments => find(rest, 0, b'\n', b'\r', 0),
                [b'/', b'*', rest @ ..] if self.dialect.comments => match memchr::memmem::find(rest, b"*/") {
                    Some(length) => length + 4,
                    None => return b'/',
                },
                _ => return self.byte(self.at),
            };
        }
    }

    /// Reads a `\n` or a `\r\n`, if one starts right here.
    #[inline(always)]
    pub(crate) fn line_end(&mut self) -> bool {
        let length = line_end_length(self.rest());
        self.at += length;
        length > 0
    }

    /// Whether only white space is left.
    #[inline(always)]
    pub(crate) fn is_done(&mut self) -> bool {
        self.peek();
        self.at == self.text.len()
    }

    /// Reads a value, or the bracket that opens one.
    #[inline]
    pub(crate) fn token(&mut self) -> Scanned<Token<'a>> {
        self.peek();
        let (length, token) = match self.rest() {
            [b'"', ..] => return self.string(b'"').map(Token::String),
            [b'0'..=b'9' | b'-', ..] => return self.number().map(Token::Number),
            [b'{', ..] => return self.open().map(|()| Token::Object),
            [b'[', ..] => return self.open().map(|()| Token::Array),
            [b'n', b'u', b'l', b'l', ..] => (4, Token::Null),
            [b't', b'r', b'u', b'e', ..] => (4, Token::Boolean(true)),
            [b'f', b'a', b'l', b's', b'e', ..] => (5, Token::Boolean(false)),
            [b'\'', ..] if self.dialect.single_quotes => return self.string(b'\'').map(Token::String),
            _ => return self.non_numeric_number().map(Token::Number).ok_or(Fault::Value),
        };
        self.at += length;
        if self.byte(self.at).is_ascii_alphanumeric() { Err(Fault::Value) } else { Ok(token) }
    }

    /// At an opening bracket: reads it.
    #[inline(always)]
    pub(crate) fn open(&mut self) -> Scanned<()> {
        if self.depth == MAX_DEPTH {
            return Err(Fault::TooDeep);
        }
        self.at += 1;
        self.depth += 1;
        Ok(())
    }

    /// After an opening bracket: whether an item follows. If not, reads the closing bracket.
    #[inline(always)]
    pub(crate) fn first(&mut self, close: u8) -> bool {
        let is_empty = self.peek() == close;
        if is_empty {
            self.at += 1;
            self.depth -= 1;
        }
        !is_empty
    }

    /// After an item: reads a comma and gives true, or reads the closing bracket.
    #[inline(always)]
    pub(crate) fn more(&mut self, close: u8) -> Scanned<bool> {
        if self.byte(self.at) == b',' || self.peek() == b',' {
            self.at += 1;
            return Ok(true);
        }
        if self.first(close) { Err(Fault::Comma) } else { Ok(false) }
    }

    /// After `[`: calls `element` to read each element, and reads the `]`.
    pub(crate) fn elements(&mut self, mut element: impl FnMut(&mut Self) -> Scanned<()>) -> Scanned<()> {
        let mut more = self.first(b']');
        while more {
            element(self)?;
            more = self.more(b']')?;
        }
        Ok(())
    }

    /// After `{`: calls `member` with each name to read its value, and reads the `}`.
    pub(crate) fn members(&mut self, mut member: impl FnMut(&mut Self, Quoted<'a>) -> Scanned<()>) -> Scanned<()> {
        let mut more = self.first(b'}');
        while more {
            let name = self.name()?;
            member(self, name)?;
            more = self.more(b'}')?;
        }
        Ok(())
    }

    /// Reads a member's name and its colon.
    pub(crate) fn name(&mut self) -> Scanned<Quoted<'a>> {
        let name = match self.peek() {
            b'"' => self.string(b'"')?,
            b'\'' if self.dialect.single_quotes => self.string(b'\'')?,
            _ => {
                let is_part =
                    |byte: &&u8| byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"_$@#*+-".contains(byte);
                let (start, length) = (self.at, self.rest().iter().take_while(is_part).count());
                if length == 0 || !self.dialect.unquoted_names {
                    return Err(Fault::Name);
                }
                self.at += length;
                Quoted { body: self.since(start), has_escapes: false }
            }
        };
        if self.peek() != b':' {
            return Err(Fault::Colon);
        }
        self.at += 1;
        Ok(name)
    }

    /// Reads a whole value, and only checks it.
    #[inline(always)]
    pub(crate) fn skip_value(&mut self) -> Scanned<()> {
        if self.skip_plain_string() || self.plain_long().is_some() { Ok(()) } else { self.aside(Self::skip_any_value) }
    }

    #[inline(never)]
    fn skip_any_value(&mut self) -> Scanned<()> {
        let token = self.token()?;
        self.skip_rest(token)
    }

    /// Reads the rest of the value that starts with `token`, and only checks it.
    #[inline]
    pub(crate) fn skip_rest(&mut self, token: Token<'a>) -> Scanned<()> {
        match token {
            Token::Object => self.members(|scanner, _| scanner.skip_value()),
            Token::Array => self.elements(Self::skip_value),
            _ => Ok(()),
        }
    }

    /// Reads a string with no escapes, if one starts right here.
    ///
    /// This and [`Scanner::plain_long`] read most values. Their results fit in registers, where a token's do not.
    #[inline(always)]
    pub(crate) fn plain_string(&mut self) -> Option<&'a str> {
        let start = self.at + 1;
        self.skip_plain_string().then(|| self.text.split_at(self.at - 1).0.split_at(start).1)
    }

    #[inline(always)]
    fn skip_plain_string(&mut self) -> bool {
        if self.byte(self.at) != b'"' {
            return false;
        }
        let end = find(self.text.as_bytes(), self.at + 1, b'"', b'\\', b' ');
        let is_plain = self.byte(end) == b'"';
        if is_plain {
            self.at = end + 1;
        }
        is_plain
    }

    /// At a quote: reads a string.
    fn string(&mut self, quote: u8) -> Scanned<Quoted<'a>> {
        let (bytes, start) = (self.text.as_bytes(), self.at + 1);
        let below = if self.dialect.control_characters { 0 } else { b' ' };
        let (mut from, mut has_escapes) = (start, false);
        loop {
            self.at = find(bytes, from, quote, b'\\', below);
            match self.rest() {
                [] | [b'\\'] => return Err(Fault::OpenString),
                escape @ [b'\\', ..] => from = self.at + escape_length(escape, self.dialect).ok_or(Fault::Escape)?,
                [0..b' ', ..] => return Err(Fault::ControlCharacter),
                _ => break,
            }
            has_escapes = true;
        }
        let body = self.since(start);
        self.at += 1;
        Ok(Quoted { body, has_escapes })
    }

    /// Reads a whole number of up to 16 digits, if one starts right here.
    #[inline(always)]
    pub(crate) fn plain_long(&mut self) -> Option<i64> {
        let is_negative = self.byte(self.at) == b'-';
        let start = self.at + usize::from(is_negative);
        let (mut count, mut value) = leading_digits(self.text.as_bytes(), start);
        if count == 8 {
            let (more, low) = leading_digits(self.text.as_bytes(), start + 8);
            (count, value) = (8 + more, value * POWERS_OF_TEN[more] + low);
        }
        let (end, is_plain) = (start + count, count == 1 || (count > 1 && self.byte(start) != b'0'));
        if !is_plain || matches!(self.byte(end), b'0'..=b'9' | b'.' | b'e' | b'E') {
            return None;
        }
        self.at = end;
        Some(if is_negative { -(value as i64) } else { value as i64 })
    }

    /// At a digit or a `-`: reads a number.
    fn number(&mut self) -> Scanned<Number<'a>> {
        let digits_start = self.at + usize::from(self.byte(self.at) == b'-');
        let digits_end = digits_start + digits(&self.text.as_bytes()[digits_start..]);
        if digits_end == digits_start {
            return self.non_numeric_number().ok_or(Fault::Number);
        }
        if digits_end > digits_start + 1 && self.byte(digits_start) == b'0' && !self.dialect.leading_zeros {
            return Err(Fault::LeadingZero);
        }
        let start = std::mem::replace(&mut self.at, digits_end);
        if self.byte(self.at) == b'.' {
            self.digits_after(1)?;
        }
        if matches!(self.byte(self.at), b'e' | b'E') {
            self.digits_after(1 + usize::from(matches!(self.byte(self.at + 1), b'+' | b'-')))?;
        }
        let (text, is_whole) = (self.since(start), self.at == digits_end);
        Ok(Number { text, is_whole, long: if is_whole { text.parse().ok() } else { None } })
    }

    fn digits_after(&mut self, prefix: usize) -> Scanned<()> {
        self.at += prefix;
        let digits = digits(self.rest());
        self.at += digits;
        if digits == 0 { Err(Fault::Number) } else { Ok(()) }
    }

    fn non_numeric_number(&mut self) -> Option<Number<'a>> {
        let mut words = NON_NUMERIC_NUMBERS.into_iter().filter(|_| self.dialect.non_numeric_numbers);
        let text = words.find(|word| self.rest().starts_with(word.as_bytes()))?;
        self.at += text.len();
        Some(Number { text, is_whole: false, long: None })
    }

    /// Says what is wrong and where, and names the option that would allow it.
    #[cold]
    pub(crate) fn explain(&self, fault: Fault) -> String {
        let problem = match (fault, self.rest()) {
            (Fault::TooDeep, _) => return format!("the JSON is nested more than {MAX_DEPTH} deep"),
            (Fault::OpenString, _) | (_, []) => {
                return "the JSON ends too soon; if a record spans several lines, set `multiLine`".to_owned();
            }
            (_, [b'/', b'/' | b'*', ..]) => "a comment, which needs `allowComments`",
            (Fault::Value, _) => "expected a value",
            (Fault::Name, [b'a'..=b'z' | b'A'..=b'Z', ..]) => {
                "a name without quotes, which needs `allowUnquotedFieldNames`"
            }
            (Fault::Name, _) => "expected a name in quotes",
            (Fault::Colon, _) => "expected a colon",
            (Fault::Comma, _) => "expected a comma or a closing bracket",
            (Fault::Number, _) => "expected a digit",
            (Fault::LeadingZero, _) => "a leading zero, which needs `allowNumericLeadingZeros`",
            (Fault::Escape, _) => "an unknown escape, which needs `allowBackslashEscapingAnyCharacter`",
            (Fault::ControlCharacter, _) => "a control character, which needs `allowUnquotedControlChars`",
        };
        format!("not JSON at character {}: {problem}", self.since(0).chars().count() + 1)
    }
}

/// How Spark spells the floats that JSON has no number for.
pub(crate) const NON_NUMERIC_NUMBERS: [&str; 6] = ["NaN", "Infinity", "+Infinity", "-Infinity", "+INF", "-INF"];
