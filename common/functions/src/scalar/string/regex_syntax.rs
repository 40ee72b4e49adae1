//! From Java's syntax of regular expressions to Rust's.

use std::fmt::Write;
use std::iter::Peekable;
use std::str::Chars;

const LINE_END: &str = r"\n\r\x{85}\x{2028}\x{2029}";

/// The inline flags that change how the pattern is translated.
#[derive(Clone, Copy, Default)]
struct Flags {
    ignore_case: bool,
    dot_all: bool,
    multi_line: bool,
    comments: bool,
    unicode_case: bool,
    unicode_classes: bool,
}

pub(super) struct Translation<'a> {
    chars: Peekable<Chars<'a>>,
    pub out: String,
    flags: Flags,
    /// The flags of the enclosing groups.
    outer: Vec<Flags>,
    /// How many character classes are open.
    classes: usize,
    /// Whether it has a possessive quantifier, which `regex` would read as a repeated repetition.
    pub possessive: bool,
    many_lines: bool,
}

type Step = std::result::Result<(), String>;

impl<'a> Translation<'a> {
    /// Translates a pattern, for text that may have `many_lines` or for text that has no line end.
    pub fn of(pattern: &'a str, many_lines: bool) -> std::result::Result<Self, String> {
        let (chars, flags) = (pattern.chars().peekable(), Flags::default());
        let mut this =
            Self { chars, out: String::new(), flags, outer: Vec::new(), classes: 0, possessive: false, many_lines };
        while let Some(c) = this.chars.next() {
            match c {
                '\\' => this.escape()?,
                _ if this.flags.comments && c.is_ascii_whitespace() => {}
                '#' if this.flags.comments => _ = this.until('\n'),
                '[' => this.open_class(),
                _ if this.classes > 0 => this.in_class(c),
                _ => this.outside_class(c)?,
            }
        }
        Ok(this)
    }

    fn until(&mut self, end: char) -> String {
        self.chars.by_ref().take_while(|&c| c != end).collect()
    }

    fn literal(&mut self, c: char) {
        // Java ignores the case only of ASCII letters, unless it is told otherwise.
        let exact = self.flags.ignore_case && !self.flags.unicode_case && !c.is_ascii() && self.classes == 0;
        _ = match c {
            _ if c.is_ascii_alphanumeric() => self.out.write_char(c),
            _ if exact => write!(self.out, r"(?-i:\x{{{:x}}})", u32::from(c)),
            _ => write!(self.out, r"\x{{{:x}}}", u32::from(c)),
        };
    }

    fn open_class(&mut self) {
        self.classes += 1;
        self.out.push('[');
        self.out.extend(self.chars.next_if_eq(&'^'));
        if let Some(c) = self.chars.next_if(|&c| c == ']' || c == '-') {
            self.literal(c);
        }
    }

    fn in_class(&mut self, c: char) {
        match c {
            ']' => {
                self.classes -= 1;
                self.out.push(']');
            }
            '&' if self.chars.next_if_eq(&'&').is_some() => self.out.push_str("&&"),
            '-' if !self.out.ends_with([']', '-']) && !matches!(self.chars.peek(), Some(']' | '[')) => {
                self.out.push('-')
            }
            _ => self.literal(c),
        }
    }

    fn outside_class(&mut self, c: char) -> Step {
        match c {
            '(' => return self.open_group(),
            ')' => {
                self.flags = self.outer.pop().ok_or("a ) has no (")?;
                self.out.push(')');
            }
            '*' | '+' | '?' | '{' => {
                self.out.push(c);
                if c == '{' {
                    let bounds = self.until('}');
                    if !bounds.starts_with(|c: char| c.is_ascii_digit()) {
                        return Err("a { does not start a repetition".into());
                    }
                    self.out.extend([&bounds, "}"]);
                }
                self.possessive |= self.chars.peek() == Some(&'+');
            }
            '|' => self.out.push('|'),
            '.' if self.flags.dot_all => self.out.push_str("(?s:.)"),
            '.' => self.out.extend(["[^", LINE_END, "]"]),
            '^' if self.flags.multi_line && self.many_lines => {
                self.out.extend([r"(?:(?:\A|(?<=[", LINE_END, r"])(?!(?<=\r)\n))(?!\z))"]);
            }
            '^' => self.out.push_str(r"\A"),
            '$' => self.end_anchor(self.flags.multi_line),
            _ => self.literal(c),
        }
        Ok(())
    }

    /// Java's `$` also matches before a line end: any one, or the one that ends the text.
    fn end_anchor(&mut self, any_line: bool) {
        if self.many_lines {
            let end = if any_line { "" } else { r"\z" };
            self.out.extend([r"(?:\z|(?!(?<=\r)\n)(?=(?:\r\n|[", LINE_END, "])", end, "))"]);
        } else {
            self.out.push_str(r"\z");
        }
    }

    fn open_group(&mut self) -> Step {
        self.outer.push(self.flags);
        if self.chars.next_if_eq(&'?').is_none() {
            self.out.push('(');
            return Ok(());
        }
        if let Some(kind) = self.chars.next_if(|c| "=!><".contains(*c)) {
            self.out.extend(['(', '?', kind]);
            if kind == '<' {
                let rest =
                    self.chars.next_if(|c| "=!".contains(*c)).map_or_else(|| self.until('>') + ">", String::from);
                self.out.push_str(&rest);
            }
            return Ok(());
        }
        let mut on = true;
        loop {
            match self.chars.next() {
                Some('-') => on = false,
                Some('i') => self.flags.ignore_case = on,
                Some('s') => self.flags.dot_all = on,
                Some('m') => self.flags.multi_line = on,
                Some('x') => self.flags.comments = on,
                Some('u') => self.flags.unicode_case = on,
                Some('U') => (self.flags.unicode_classes, self.flags.unicode_case) = (on, on),
                Some(end @ (':' | ')')) => {
                    self.out.push_str(if self.flags.ignore_case { "(?i" } else { "(?-i" });
                    self.out.push(end);
                    self.outer.truncate(self.outer.len() - usize::from(end == ')'));
                    return Ok(());
                }
                _ => return Err("it has an unknown or unsupported inline flag".into()),
            }
        }
    }

    fn escape(&mut self) -> Step {
        let c = self.chars.next().ok_or("it ends in a backslash")?;
        let members = match c.to_ascii_lowercase() {
            'd' | 'w' | 's' if self.flags.unicode_classes => format!(r"\{}", c.to_ascii_lowercase()),
            'd' => "0-9".into(),
            'w' => "0-9A-Za-z_".into(),
            's' => r"\x20\t-\r".into(),
            'h' => r"\x20\t\xa0\x{1680}\x{180e}\x{2000}-\x{200a}\x{202f}\x{205f}\x{3000}".into(),
            'v' => format!(r"{LINE_END}\x0b\x0c"),
            'p' if self.chars.next_if_eq(&'{').is_some() => property(&self.until('}')),
            'p' => property(&String::from_iter(self.chars.next())),
            _ => return self.other_escape(c),
        };
        self.out.extend([if c.is_ascii_uppercase() { "[^" } else { "[" }, &members, "]"]);
        Ok(())
    }

    fn other_escape(&mut self, c: char) -> Step {
        match c {
            'Q' => {
                while let Some(c) = self.chars.next().filter(|&c| c != '\\' || self.chars.next_if_eq(&'E').is_none()) {
                    self.literal(c);
                }
            }
            'R' => self.out.extend([r"(?:\r\n|[\x0b\x0c", LINE_END, "])"]),
            'Z' => self.end_anchor(false),
            'k' => {
                let name = self.until('>');
                self.out.extend([r"\k", &name, ">"]);
            }
            'A' | 'z' | 'b' | 'B' | 't' | 'n' | 'r' | 'f' | 'a' | '1'..='9' => self.out.extend(['\\', c]),
            _ => {
                let code = match c {
                    'e' => Some(0x1b),
                    'c' => self.chars.next().map(|c| u32::from(c) ^ 0x40),
                    '0' => self.number(8, 3),
                    'x' if self.chars.next_if_eq(&'{').is_some() => u32::from_str_radix(&self.until('}'), 16).ok(),
                    'x' => self.number(16, 2),
                    'u' => self.number(16, 4),
                    _ => (!c.is_ascii_alphabetic()).then_some(c.into()),
                };
                self.literal(
                    code.and_then(char::from_u32).ok_or(format!(r"the escape \{c} is invalid or unsupported"))?,
                );
            }
        }
        Ok(())
    }

    fn number(&mut self, radix: u32, max_digits: usize) -> Option<u32> {
        let digits: String =
            std::iter::from_fn(|| self.chars.next_if(|c| c.is_digit(radix))).take(max_digits).collect();
        u32::from_str_radix(&digits, radix).ok()
    }
}

/// What stands for `\p{name}` within a class. Java's POSIX names cover only ASCII.
fn property(name: &str) -> String {
    const POSIX: [&str; 13] = [
        "Lower", "Upper", "ASCII", "Alpha", "Digit", "Alnum", "Punct", "Graph", "Print", "Blank", "Cntrl", "XDigit",
        "Space",
    ];
    if POSIX.contains(&name) {
        return format!("[:{}:]", name.to_lowercase());
    }
    format!(r"\p{{{}}}", name.strip_prefix("Is").unwrap_or(name))
}
