//! The paths of `get_json_object`.

use super::copy::{close, copy_plainly};
use super::{Scanned, Scanner, Token, copy_value};

#[derive(Clone, Debug, PartialEq, Eq)]
enum Step {
    /// `.name` or `['name']`
    Name(String),
    /// `[3]`
    Index(u64),
    /// `[*]`
    Every,
}

/// How the values that a path leads to are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Style {
    /// The value is the whole result, so a string has no quotes.
    Bare,
    /// It is one of several, in an array.
    Listed,
    /// As `Listed`, and an array gives its elements in place of itself.
    Flattened,
}

#[derive(Clone, Debug)]
pub(crate) struct JsonPath(Vec<Step>);

impl JsonPath {
    /// `None` if the text is no path, or one that can match nothing, as with `.*`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (mut rest, mut steps) = (text.strip_prefix('$')?, Vec::new());
        while !rest.is_empty() {
            let (step, after) = if let Some(after) = rest.strip_prefix("[*]") {
                (Step::Every, after)
            } else if let Some(quoted) = rest.strip_prefix("['") {
                let (name, after) = quoted.trim_ascii_start().split_once("']")?;
                (!name.is_empty() && name != "*" && !name.contains(['\'', '?']))
                    .then(|| (Step::Name(name.into()), after))?
            } else if let Some(subscript) = rest.strip_prefix('[') {
                let (digits, after) = subscript.trim_ascii_start().split_once(']')?;
                (Step::Index(digits.parse().ok().filter(|_| !digits.starts_with('+'))?), after)
            } else {
                let names = rest.strip_prefix('.').filter(|names| !names.starts_with('*'))?.trim_ascii_start();
                let (name, after) = names.split_at(names.find(['.', '[']).unwrap_or(names.len()));
                (!name.is_empty()).then(|| (Step::Name(name.into()), after))?
            };
            steps.push(step);
            rest = after;
        }
        Some(Self(steps))
    }

    /// Reads a value, and gives whether the path leads to anything in it. If so, that is the text of `out`.
    pub(crate) fn extract(&self, scanner: &mut Scanner, scratch: &mut String, out: &mut Vec<u8>) -> Scanned<bool> {
        out.clear();
        let found = Walk { scratch, out, escapes_emoji: true }.value(scanner, &self.0, Style::Bare)?;
        out.pop();
        Ok(found)
    }
}

/// Writes each value that it finds with a comma after it.
struct Walk<'a> {
    scratch: &'a mut String,
    out: &'a mut Vec<u8>,
    /// Spark leaves them as they are only under a `[*]` that may lose its brackets.
    escapes_emoji: bool,
}

impl Walk<'_> {
    fn value(&mut self, scanner: &mut Scanner, steps: &[Step], style: Style) -> Scanned<bool> {
        match (scanner.token()?, steps) {
            (Token::String(string), []) if style == Style::Bare => {
                self.out.extend_from_slice(string.text(self.scratch).as_bytes());
                self.out.push(b',');
                Ok(true)
            }
            (Token::Array, []) if style == Style::Flattened => Ok(self.each(scanner, steps, style)? > 0),
            (token, []) => {
                let copy = if self.escapes_emoji { copy_value } else { copy_plainly };
                copy(token, scanner, self.scratch, self.out)?;
                self.out.push(b',');
                Ok(true)
            }
            (Token::Object, [Step::Name(wanted), rest @ ..]) => {
                let mut found = false;
                scanner.members(|scanner, name| {
                    if found || name.text(self.scratch) != wanted || scanner.peek() == b'n' {
                        return scanner.skip_value();
                    }
                    self.value(scanner, rest, style).map(|has_match| found = has_match)
                })?;
                Ok(found)
            }
            (Token::Array, [Step::Index(wanted), rest @ ..]) => {
                let style = if rest.first() == Some(&Step::Every) { Style::Listed } else { style };
                let (mut index, mut found) = (0, false);
                scanner.elements(|scanner| {
                    index += 1;
                    if index - 1 != *wanted {
                        return scanner.skip_value();
                    }
                    self.value(scanner, rest, style).map(|has_match| found = has_match)
                })?;
                Ok(found)
            }
            (Token::Array, [Step::Every, Step::Every, rest @ ..]) => {
                Ok(self.list(scanner, rest, Style::Flattened)? > 0)
            }
            (Token::Array, [Step::Every, rest @ ..]) if style == Style::Listed => {
                Ok(self.list(scanner, rest, style)? > 0)
            }
            (Token::Array, [Step::Every, rest @ ..]) => {
                let (start, escapes_emoji) = (self.out.len(), std::mem::take(&mut self.escapes_emoji));
                let matches = self.list(scanner, rest, if style == Style::Bare { Style::Listed } else { style })?;
                self.escapes_emoji = escapes_emoji;
                // Only several matches keep their brackets.
                if matches == 0 {
                    self.out.truncate(start);
                } else if matches == 1 {
                    self.out.remove(self.out.len() - 2);
                    self.out.remove(start);
                }
                Ok(matches > 0)
            }
            (token, _) => scanner.skip_rest(token).map(|()| false),
        }
    }

    /// As [`Walk::each`], in brackets.
    fn list(&mut self, scanner: &mut Scanner, steps: &[Step], style: Style) -> Scanned<usize> {
        self.out.push(b'[');
        let matches = self.each(scanner, steps, style)?;
        close(b']', self.out);
        self.out.push(b',');
        Ok(matches)
    }

    /// After `[`: follows `steps` into each element, and counts those in which they lead to something.
    fn each(&mut self, scanner: &mut Scanner, steps: &[Step], style: Style) -> Scanned<usize> {
        let mut matches = 0;
        scanner.elements(|scanner| self.value(scanner, steps, style).map(|found| matches += usize::from(found)))?;
        Ok(matches)
    }
}
