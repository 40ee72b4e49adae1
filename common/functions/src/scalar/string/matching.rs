//! `LIKE` and the regular expression functions.

use std::ops::Range;

use memchr::memmem::Finder;
use tidewheel_error::{Error, Result};

use super::java_regex::{Groups, JavaRegex};
use super::{byte_offset, length};
use crate::errors::{failure, quoted};
use crate::limits::check_value_bytes;
use crate::registry::Table;
use crate::rows::{Args, Row};
use crate::scalar::prepared::Prepared;
use crate::types::{self, BOOLEAN, INT, STRING};
use crate::{Binding, Expr, literal};

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("like", like),
    ("ilike", |mut b| {
        b.arity(2, 3)?;
        for position in 0..2 {
            b.arguments[position] = b.call("lower", [b.argument(position)])?;
        }
        like(b.named("like"))
    }),
    ("rlike regexp regexp_like", |b| {
        let (b, regex) = with_regex(b.named("rlike").takes(&[STRING, STRING])?)?;
        b.strict(BOOLEAN, move |args: &Args<'_>| {
            let mut regex = regex.cache();
            args.each(|row| regex.get(row)?.is_match(row.text(0)).map(Some))
        })
    }),
    ("regexp_extract", |b| {
        let (b, regex) = with_regex(b.defaults(3, &[literal::int(1)])?.takes(&[STRING, STRING, INT])?)?;
        b.strict(STRING, move |args: &Args<'_>| {
            let (mut regex, mut groups) = (regex.cache(), Groups::default());
            args.each_part(|row, text| {
                let (regex, mut part) = (regex.get(row)?, 0..0);
                regex.for_each(text, Some(&mut groups), &mut |_, groups| {
                    part = group(regex, groups, row.long(2))?;
                    Ok(false)
                })?;
                Ok(Some(part))
            })
        })
    }),
    ("regexp_extract_all", |b| {
        let (b, regex) = with_regex(b.defaults(3, &[literal::int(1)])?.takes(&[STRING, STRING, INT])?)?;
        b.strict(types::list_of(STRING), move |args: &Args<'_>| {
            let (mut regex, mut groups) = (regex.cache(), Groups::default());
            args.each_parts(|row, cutter| {
                let regex = regex.get(row)?;
                regex.for_each(row.text(0), Some(&mut groups), &mut |_, groups| {
                    cutter.cut(group(regex, groups, row.long(2))?);
                    Ok(true)
                })
            })
        })
    }),
    ("regexp_substr", |b| {
        let (b, regex) = with_regex(b.takes(&[STRING, STRING])?)?;
        b.strict(STRING, move |args: &Args<'_>| {
            let mut regex = regex.cache();
            args.each_part(|row, text| Ok(first_match(regex.get(row)?, text)?.filter(|found| !found.is_empty())))
        })
    }),
    ("regexp_instr", |b| {
        let (b, regex) = with_regex(b.takes_some(2, &[STRING, STRING, INT])?)?;
        b.strict(INT, move |args: &Args<'_>| {
            let mut regex = regex.cache();
            args.each(|row| {
                let found = first_match(regex.get(row)?, row.text(0))?;
                Ok(Some(found.map_or(0, |found| row.text(0)[..found.start].encode_utf16().count() as i64 + 1)))
            })
        })
    }),
    ("regexp_count", |b| {
        let (b, regex) = with_regex(b.takes(&[STRING, STRING])?)?;
        b.strict(INT, move |args: &Args<'_>| {
            let mut regex = regex.cache();
            args.each(|row| {
                let mut count = 0_i64;
                regex.get(row)?.for_each(row.text(0), None, &mut |_, _| {
                    count += 1;
                    Ok(true)
                })?;
                Ok(Some(count))
            })
        })
    }),
    ("regexp_replace", |b| {
        let (b, regex) = with_regex(b.defaults(4, &[literal::int(1)])?.takes(&[STRING, STRING, STRING, INT])?)?;
        b.constant(3)?;
        if b.literal_integer(3).is_some_and(|position| position < 1) {
            return Err(b.mismatch(3, "a position of 1 or more"));
        }
        b.strict(STRING, move |args: &Args<'_>| {
            let (mut regex, mut groups) = (regex.cache(), Groups::default());
            args.each_text(|row, out| replace(regex.get(row)?, row, &mut groups, out).map(|()| true))
        })
    }),
];

fn with_regex(b: Binding<'_>) -> Result<(Binding<'_>, Prepared<JavaRegex>)> {
    let regex = Prepared::new(&b, 1, JavaRegex::new)?;
    Ok((b, regex))
}

fn first_match(regex: &JavaRegex, text: &str) -> Result<Option<Range<usize>>> {
    let mut first = None;
    regex.for_each(text, None, &mut |found, _| Ok(first.replace(found).is_some()))?;
    Ok(first)
}

/// A group of a match; empty if it took no part.
fn group(regex: &JavaRegex, groups: &Groups, index: i64) -> Result<Range<usize>> {
    if !(0..=regex.group_count() as i64).contains(&index) {
        let message =
            format!("the pattern has no group {index}. Give one from 0 (the whole match) to {}", regex.group_count());
        return Err(failure("INVALID_PARAMETER_VALUE.REGEX_GROUP_INDEX", message));
    }
    Ok(groups.range(index as usize).unwrap_or(0..0))
}

fn replace(regex: &JavaRegex, row: Row<'_>, groups: &mut Groups, out: &mut String) -> Result<()> {
    let (whole, template, position) = (row.text(0), row.text(2), row.long(3));
    let (before, text) = whole.split_at(byte_offset(whole, position - 1));
    out.push_str(before);
    let mut copied = 0;
    if position == 1 || position <= length(whole) {
        regex.for_each(text, template.contains('$').then_some(groups), &mut |found, groups| {
            out.push_str(&text[copied..found.start]);
            copied = found.end;
            expand(template, regex, out, &|group| &text[groups.range(group).unwrap_or(0..0)]).ok_or_else(|| {
                let advice = r"Write $1 or ${name} for a group that the pattern has, and \$ for a dollar sign";
                failure(
                    "INVALID_REGEXP_REPLACE",
                    format_args!("the replacement {} is invalid. {advice}", quoted(template)),
                )
            })?;
            check_value_bytes(out.len()).map(|()| true)
        })?;
    }
    out.push_str(&text[copied..]);
    Ok(())
}

/// Writes a replacement, in which `$1` and `${name}` are groups and a backslash escapes the next character.
fn expand<'a>(template: &str, regex: &JavaRegex, out: &mut String, group: &dyn Fn(usize) -> &'a str) -> Option<()> {
    let mut chars = template.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '\\' => out.push(chars.next()?),
            '$' if chars.next_if_eq(&'{').is_some() => {
                out.push_str(group(regex.group_named(&chars.by_ref().take_while(|&c| c != '}').collect::<String>())?));
            }
            '$' => {
                // A further digit belongs to the number for as long as there is such a group.
                let extended = |number: usize, c: char| {
                    Some(number * 10 + c.to_digit(10)? as usize).filter(|&n| n <= regex.group_count())
                };
                let mut number = extended(0, chars.next()?)?;
                while let Some(longer) = chars.peek().and_then(|&c| extended(number, c)) {
                    number = longer;
                    chars.next();
                }
                out.push_str(group(number));
            }
            _ => out.push(c),
        }
    }
    Some(())
}

fn like(b: Binding<'_>) -> Result<Expr> {
    let b = b.takes_some(2, &[STRING, STRING, STRING])?;
    let escape = match b.count() {
        3 => b.constant_string(2)?.and_then(|text| text.parse().ok()).ok_or_else(|| b.mismatch(2, "one character"))?,
        _ => '\\',
    };
    let pattern = Prepared::new(&b, 1, move |pattern| Like::new(pattern, escape))?;
    b.strict(BOOLEAN, move |args: &Args<'_>| {
        let mut pattern = pattern.cache();
        args.each(|row| Ok(Some(pattern.get(row)?.matches(row.text(0)))))
    })
}

enum Like {
    Equals(String),
    /// Literal text around one `%`.
    Around(String, String),
    Contains(Box<Finder<'static>>),
    General(regex::Regex),
}

impl Like {
    fn new(pattern: &str, escape: char) -> Result<Self> {
        let (mut pieces, mut piece, mut regex, mut has_single) = (Vec::new(), String::new(), String::new(), false);
        let mut chars = pattern.chars();
        while let Some(c) = chars.next() {
            let literal = match c {
                _ if c == escape => {
                    chars.next().filter(|&next| ['%', '_', escape].contains(&next)).ok_or_else(|| {
                        let message =
                            format!("in the pattern {}, {escape} must come before %, _ or {escape}", quoted(pattern));
                        failure("INVALID_FORMAT", message)
                    })?
                }
                '%' => {
                    pieces.push(std::mem::take(&mut piece));
                    regex.push_str(".*");
                    continue;
                }
                '_' => {
                    has_single = true;
                    regex.push('.');
                    continue;
                }
                _ => c,
            };
            piece.push(literal);
            regex.push_str(&regex::escape(literal.encode_utf8(&mut [0; 4])));
        }
        Ok(match (pieces.as_slice(), has_single) {
            ([], false) => Self::Equals(piece),
            ([start], false) => Self::Around(start.clone(), piece),
            ([start, middle], false) if start.is_empty() && piece.is_empty() => {
                Self::Contains(Finder::new(middle).into_owned().into())
            }
            _ => Self::General(
                regex::Regex::new(&format!(r"(?s)\A{regex}\z")).map_err(|error| Error::failed(error).at("LIKE"))?,
            ),
        })
    }

    #[inline]
    fn matches(&self, text: &str) -> bool {
        match self {
            Self::Equals(whole) => text == whole,
            Self::Around(start, end) => {
                text.strip_prefix(start.as_str()).is_some_and(|rest| rest.ends_with(end.as_str()))
            }
            Self::Contains(finder) => finder.find(text.as_bytes()).is_some(),
            Self::General(regex) => regex.is_match(text),
        }
    }
}
