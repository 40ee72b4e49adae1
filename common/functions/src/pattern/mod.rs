//! Java's date patterns, such as `yyyy-MM-dd'T'HH:mm:ss[.SSS]XXX`, with Spark's restrictions and defaults.

mod format;
mod parse;

use tidewheel_error::{Error, Result};

use crate::errors::{quoted, refusal};

/// How deeply optional sections may nest. Parsing recurses into them.
const MAX_SECTION_DEPTH: usize = 32;

/// A compiled pattern. Names of months and days are English.
#[derive(Clone, Debug)]
pub struct DatePattern {
    items: Vec<Item>,
    /// Whether the pattern has an era, which makes `y` the year of that era.
    has_era: bool,
}

#[derive(Clone, Debug)]
enum Item {
    Literal(String),
    Number(Number),
    /// A field as a word: its three-letter form, or in full.
    Name(Field, bool),
    /// The fraction of a second, with this many digits.
    Fraction(usize),
    Offset(Offset),
    ZoneId,
    ZoneName,
    Optional(Vec<Item>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Field {
    Era,
    Year,
    Month,
    Day,
    DayOfYear,
    AmPm,
    /// 0 to 23.
    Hour,
    /// 1 to 24.
    ClockHour,
    /// 0 to 11.
    HalfDayHour,
    /// 1 to 12.
    HalfDayClockHour,
    Minute,
    Second,
    Quarter,
    Weekday,
    AlignedDayOfWeek,
}

#[derive(Clone, Copy, Debug)]
struct Number {
    field: Field,
    min_width: usize,
    max_width: usize,
    /// The digits to leave for the fixed-width numbers that follow with nothing in between, as in `yyyyMMdd`.
    reserved: usize,
}

#[derive(Clone, Copy, Debug)]
struct Offset {
    /// 1 is `+HH[mm]`, 2 `+HHmm`, 3 `+HH:mm`, 4 `+HHmm[ss]` and 5 `+HH:mm[:ss]`.
    style: usize,
    /// Whether no offset is `Z`.
    zulu: bool,
    /// Whether it follows `GMT`. Style 1 is then `+H[:mm]`.
    localized: bool,
}

impl DatePattern {
    /// Compiles a pattern to write times with.
    pub fn for_formatting(pattern: &str) -> Result<Self> {
        Self::compile(pattern, false)
    }

    /// Compiles a pattern to read times with. Spark does not read `E`, `F`, `q` or `Q`.
    pub fn for_parsing(pattern: &str) -> Result<Self> {
        Self::compile(pattern, true)
    }

    fn compile(pattern: &str, parsing: bool) -> Result<Self> {
        let invalid = |why: &str| -> Error {
            let example = "Patterns are Java's, such as 'yyyy-MM-dd HH:mm:ss.SSS'; put other letters in single quotes";
            refusal("INVALID_DATETIME_PATTERN", format_args!("the pattern {} {why}. {example}", quoted(pattern)))
        };
        let (mut items, mut enclosing, mut has_era) = (Vec::new(), Vec::new(), false);
        let mut chars = pattern.chars().peekable();
        while let Some(c) = chars.next() {
            match c {
                '\'' => items.push(Item::Literal(quoted_text(&mut chars).ok_or_else(|| invalid("has an open quote"))?)),
                '[' if enclosing.len() == MAX_SECTION_DEPTH => return Err(invalid("nests too many sections")),
                '[' => enclosing.push(std::mem::take(&mut items)),
                ']' => items = close_section(items, enclosing.pop().ok_or_else(|| invalid("has a ] with no ["))?),
                '{' | '}' | '#' => return Err(invalid(&format!("has the reserved character {c}"))),
                'E' | 'F' | 'q' | 'Q' if parsing => {
                    return Err(invalid(&format!("has {c}, which is only for writing")));
                }
                _ if c.is_ascii_alphabetic() => {
                    let count = 1 + std::iter::from_fn(|| chars.next_if_eq(&c)).count();
                    let unsupported = || invalid(&format!("has the unsupported field {}", c.to_string().repeat(count)));
                    push_field(&mut items, field(c, count, parsing).ok_or_else(unsupported)?);
                    has_era |= c == 'G';
                }
                _ => items.push(Item::Literal(c.to_string())),
            }
        }
        Ok(Self { items: enclosing.into_iter().rev().fold(items, close_section), has_era })
    }
}

fn close_section(section: Vec<Item>, mut outer: Vec<Item>) -> Vec<Item> {
    outer.push(Item::Optional(section));
    outer
}

/// The text up to a closing quote. Two quotes stand for one.
fn quoted_text(chars: &mut std::iter::Peekable<std::str::Chars<'_>>) -> Option<String> {
    let mut text = String::new();
    loop {
        match chars.next()? {
            '\'' if chars.next_if_eq(&'\'').is_none() => return Some(if text.is_empty() { "'".into() } else { text }),
            c => text.push(c),
        }
    }
}

fn push_field(items: &mut Vec<Item>, item: Item) {
    let fixed_width = |item: &Item| match item {
        Item::Number(number) if number.min_width == number.max_width => Some(number.min_width),
        Item::Fraction(1) => Some(1),
        _ => None,
    };
    if let Some(width) = fixed_width(&item)
        && let Some(Item::Number(variable)) = items.iter_mut().rfind(|item| fixed_width(item).is_none())
    {
        variable.reserved += width;
    }
    items.push(item);
}

fn field(letter: char, count: usize, parsing: bool) -> Option<Item> {
    let number = |field, min_width, max_width| Item::Number(Number { field, min_width, max_width, reserved: 0 });
    let short_number = |field| number(field, count, if count == 1 { 19 } else { 2 });
    let offset = |style, zulu, localized| Item::Offset(Offset { style, zulu, localized });
    Some(match (letter, count) {
        ('G', 1..=4) => Item::Name(Field::Era, count == 4),
        ('y', 2) => number(Field::Year, 2, 2),
        ('y', 1..=6) => number(Field::Year, count, 19),
        ('M' | 'L', 1..=2) => short_number(Field::Month),
        ('M' | 'L', 3..=4) => Item::Name(Field::Month, count == 4),
        ('Q' | 'q', 1..=2) => short_number(Field::Quarter),
        ('Q' | 'q', 3..=4) => Item::Name(Field::Quarter, count == 4),
        ('d', 1..=2) => short_number(Field::Day),
        ('D', 1..=3) => number(Field::DayOfYear, count, if count == 1 { 19 } else { 3 }),
        ('E', 1..=4) => Item::Name(Field::Weekday, count == 4),
        ('F', 1) => short_number(Field::AlignedDayOfWeek),
        ('a', 1) => Item::Name(Field::AmPm, false),
        ('H', 1..=2) => short_number(Field::Hour),
        ('k', 1..=2) => short_number(Field::ClockHour),
        ('K', 1..=2) => short_number(Field::HalfDayHour),
        ('h', 1..=2) => short_number(Field::HalfDayClockHour),
        ('m', 1..=2) => short_number(Field::Minute),
        ('s', 1..=2) => short_number(Field::Second),
        ('S', 1..=9) => Item::Fraction(count),
        ('V', 2) => Item::ZoneId,
        ('z', 1..=3) => Item::ZoneName,
        // The full names of zones are in Java's locale data, which is not here, but ids and offsets can be read.
        ('z', 4) if parsing => Item::ZoneName,
        ('O', 1) => offset(1, false, true),
        ('O' | 'Z', 4) => offset(5, false, true),
        ('X' | 'x', 1..=5) => offset(count, letter == 'X', false),
        ('Z', 1..=3) => offset(2, false, false),
        ('Z', 5) => offset(5, true, false),
        _ => return None,
    })
}

impl Field {
    /// The words for the field's values, and the value of the first.
    fn names(self, full: bool) -> (&'static [&'static str], i64) {
        use crate::calendar::{DAY_NAMES, MONTH_NAMES};
        match (self, full) {
            (Self::Era, false) => (&["BC", "AD"], 0),
            (Self::Era, true) => (&["Before Christ", "Anno Domini"], 0),
            (Self::Quarter, false) => (&["Q1", "Q2", "Q3", "Q4"], 1),
            (Self::Quarter, true) => (&["1st quarter", "2nd quarter", "3rd quarter", "4th quarter"], 1),
            (Self::Month, _) => (&MONTH_NAMES, 1),
            (Self::Weekday, _) => (&DAY_NAMES, 0),
            _ => (&["AM", "PM"], 0),
        }
    }
}

/// A name in full, or its first three letters.
fn spelled(name: &str, full: bool) -> &str {
    if full { name } else { &name[..name.len().min(3)] }
}
