//! Literals, as Spark writes them.

use sqlparser::ast::{Expr, Ident, Value};
use sqlparser::tokenizer::Token;

use super::dialect::{Grammar, Parsed};
use super::node::string;

const UNITS: &[&str] = &["year", "month", "week", "day", "hour", "minute", "second", "millisecond", "microsecond"];
const TYPES: &[&str] = &["DATE", "TIMESTAMP", "TIMESTAMP_NTZ", "TIMESTAMP_LTZ"];

impl Grammar<'_, '_> {
    /// The literal that comes next, if one does.
    pub(super) fn literal(&mut self) -> Parsed<Option<Expr>> {
        let span = self.parser.peek_token_ref().span;
        let typed = |name: &str, text: String| Expr::Prefixed {
            prefix: Ident::with_span(span, name),
            value: Box::new(string(text, span)),
        };
        let value = match self.peek(0).clone() {
            Token::Number(..) => Value::Number(self.number(), false),
            Token::HexStringLiteral(digits) => {
                self.skip(1);
                return Ok(Some(typed("X", digits)));
            }
            _ if self.is_string(0) => Value::SingleQuotedString(self.strings()),
            _ if self.take_word("NULL") => Value::Null,
            _ if self.take_word("TRUE") => Value::Boolean(true),
            _ if self.take_word("FALSE") => Value::Boolean(false),
            _ if self.is_word(0, "INTERVAL") && (self.is_string(1) || self.quantity_length(1).is_some()) => {
                self.skip(1);
                return Ok(Some(typed("INTERVAL", self.interval())));
            }
            _ => {
                let Some(name) = TYPES.iter().find(|name| self.is_word(0, name) && self.is_string(1)) else {
                    return Ok(None);
                };
                self.skip(1);
                return Ok(Some(typed(name, self.strings())));
            }
        };
        Ok(Some(Expr::Value(value.with_span(span))))
    }

    /// Takes a number and its suffix.
    pub(super) fn number(&mut self) -> String {
        let token = self.parser.next_token();
        let mut text = self.written(&token).to_owned();
        if self.is_adjacent() && ["Y", "S", "L", "F", "D", "BD"].iter().any(|suffix| self.is_word(0, suffix)) {
            let suffix = self.parser.next_token();
            text.push_str(self.written(&suffix));
        }
        text
    }

    fn is_string(&self, ahead: usize) -> bool {
        let is_quoted = |ahead| matches!(self.peek(ahead), Token::SingleQuotedString(_) | Token::DoubleQuotedString(_));
        let span = |ahead| self.parser.peek_nth_token_ref(ahead).span;
        is_quoted(ahead) || self.is_word(ahead, "r") && is_quoted(ahead + 1) && span(ahead).end == span(ahead + 1).start
    }

    /// Takes strings that follow one another, which make one.
    fn strings(&mut self) -> String {
        let mut text = String::new();
        while self.is_string(0) {
            let is_raw = self.take_word("r");
            let token = self.parser.next_token();
            let (quote, rest) = self.written(&token).split_at_checked(1).unwrap_or_default();
            let inside = rest.strip_suffix(quote).unwrap_or(rest);
            if is_raw { text.push_str(inside) } else { unescape(inside, quote, &mut text) }
        }
        text
    }

    pub(super) fn is_unit(&self, ahead: usize) -> bool {
        let Token::Word(word) = self.peek(ahead) else { return false };
        let name = word.value.to_lowercase();
        word.quote_style.is_none() && UNITS.contains(&name.strip_suffix('s').unwrap_or(&name))
    }

    /// How many tokens a signed amount and its unit take, if that is what stands there.
    fn quantity_length(&self, ahead: usize) -> Option<usize> {
        let sign = usize::from(matches!(self.peek(ahead), Token::Plus | Token::Minus));
        let is_amount = matches!(self.peek(ahead + sign), Token::Number(..)) || self.is_string(ahead + sign);
        (is_amount && self.is_unit(ahead + sign + 1)).then_some(sign + 2)
    }

    /// Takes what follows the word `INTERVAL`.
    fn interval(&mut self) -> String {
        if self.quantity_length(0).is_none() {
            return format!("'{}'", self.strings());
        }
        let mut text = String::new();
        while let Some(length) = self.quantity_length(0).or(self.is_word(0, "TO").then_some(2)) {
            for _ in 0..length {
                let token = self.parser.next_token();
                text.push_str(&self.written(&token).replace('"', "'"));
                if !matches!(token.token, Token::Plus | Token::Minus) {
                    text.push(' ');
                }
            }
        }
        text.trim_end().to_owned()
    }
}

/// Resolves Spark's escapes. `\%` and `\_` are kept for `LIKE`, and an unknown escape is the character itself.
fn unescape(inside: &str, quote: &str, text: &mut String) {
    let mut units: Vec<u16> = Vec::new();
    let mut rest = inside;
    while let Some(c) = rest.chars().next() {
        rest = &rest[c.len_utf8()..];
        let code = |skip: usize, digits: usize, radix: u32| {
            let digits = rest.get(skip..skip + digits).filter(|digits| digits.chars().all(|c| c.is_digit(radix)))?;
            Some((u32::from_str_radix(digits, radix).ok()?, skip + digits.len()))
        };
        let (code, length) = match rest.chars().next().filter(|_| c == '\\') {
            None if quote.starts_with(c) => (c.into(), usize::from(rest.starts_with(c))),
            None => (c.into(), 0),
            Some('%' | '_') => ('\\'.into(), 0),
            Some(escaped) => {
                let numeric = match escaped {
                    'u' => code(1, 4, 16),
                    'U' => code(1, 8, 16),
                    '0' | '1' => code(0, 3, 8),
                    _ => None,
                };
                let named = match escaped {
                    '0' => '\0',
                    'b' => '\u{8}',
                    'n' => '\n',
                    'r' => '\r',
                    't' => '\t',
                    'Z' => '\u{1a}',
                    other => other,
                };
                numeric.unwrap_or((named.into(), escaped.len_utf8()))
            }
        };
        rest = &rest[length..];
        // Two escapes may be the halves of one character, so the text is gathered as UTF-16.
        match char::from_u32(code) {
            Some(c) => units.extend_from_slice(c.encode_utf16(&mut [0; 2])),
            None => units.push(u16::try_from(code).unwrap_or(0xFFFD)),
        }
    }
    text.push_str(&String::from_utf16_lossy(&units));
}
