//! Types and schemas written in Spark's DDL.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use tidewheel_error::{Error, Result};

use super::{CALENDAR, STRING, TIMESTAMP_NTZ, list_of, map_of, timestamp};
use crate::errors::{quoted, refusal};
use crate::interval_fields::{Fields, Unit};

/// How deeply types may nest. It bounds the recursion of everything that walks a type.
pub const MAX_NESTING: usize = 200;

const TYPE_NAMES: [&str; 16] = [
    "ARRAY",
    "BIGINT",
    "BINARY",
    "BOOLEAN",
    "DATE",
    "DECIMAL",
    "DOUBLE",
    "FLOAT",
    "INT",
    "MAP",
    "SMALLINT",
    "STRING",
    "STRUCT",
    "TIMESTAMP",
    "TIMESTAMP_NTZ",
    "TINYINT",
];

/// Parses a type such as `MAP<STRING, ARRAY<INT>>`.
pub fn parse_type(text: &str) -> Result<DataType> {
    Ok(parse_cast_target(text)?.0)
}

/// Parses a type, and gives the fields that it names if it is an interval.
pub(crate) fn parse_cast_target(text: &str) -> Result<(DataType, Option<Fields>)> {
    let mut parser = Parser { rest: text, is_nested: false, interval: None };
    let data_type = parser.data_type(0)?;
    parser.end()?;
    Ok((data_type, parser.interval.filter(|_| !parser.is_nested)))
}

/// Parses a type that stands inside another.
pub(super) fn parse_nested_type(text: &str) -> Result<DataType> {
    let mut parser = Parser { rest: text, is_nested: true, interval: None };
    let data_type = parser.data_type(0)?;
    parser.end().map(|()| data_type)
}

/// Parses columns such as `id INT, tags ARRAY<STRING>`, or a `STRUCT<...>` of them.
pub fn parse_schema(text: &str) -> Result<SchemaRef> {
    let DataType::Struct(fields) = parse_type_or_schema(text)? else {
        let message = format_args!("the schema {} names no column. Write it as `name TYPE, ...`", quoted(text));
        return Err(refusal("PARSE_SYNTAX_ERROR", message));
    };
    let mut names = std::collections::HashSet::new();
    if let Some(repeated) = fields.iter().find(|field| !names.insert(field.name().to_lowercase())) {
        let message = format_args!("the schema has two columns named `{}`. Rename one", repeated.name());
        return Err(refusal("COLUMN_ALREADY_EXISTS", message));
    }
    Ok(Arc::new(Schema::new(fields)))
}

/// Parses a type, or columns as a `STRUCT`, as `from_json` does. Either may be in Spark's JSON form.
pub fn parse_type_or_schema(text: &str) -> Result<DataType> {
    if text.trim_start().starts_with('{') {
        return super::json_form::parse(text);
    }
    parse_type(text).or_else(|as_type| {
        let mut parser = Parser { rest: text, is_nested: true, interval: None };
        if parser.word().is_some() && parser.symbol('<') {
            return Err(as_type);
        }
        parser.rest = text;
        let fields = parser.fields(0)?;
        parser.end()?;
        Ok(DataType::Struct(fields.into()))
    })
}

struct Parser<'a> {
    rest: &'a str,
    /// Whether what is read from here on is part of another type.
    is_nested: bool,
    /// The fields of the last interval type read.
    interval: Option<Fields>,
}

impl<'a> Parser<'a> {
    fn data_type(&mut self, depth: usize) -> Result<DataType> {
        if depth > MAX_NESTING {
            return Err(Error::refused(format_args!("the type is nested more than {MAX_NESTING} deep. Flatten it")));
        }
        let word = self.word().ok_or_else(|| self.expected("a type"))?.to_uppercase();
        if !matches!(word.as_str(), "ARRAY" | "MAP" | "STRUCT") {
            return self.simple_type(&word);
        }
        self.require('<')?;
        self.is_nested = true;
        let nested = match word.as_str() {
            "ARRAY" => list_of(self.data_type(depth + 1)?),
            "MAP" => {
                let key = self.data_type(depth + 1)?;
                self.require(',')?;
                map_of(key, self.data_type(depth + 1)?)
            }
            _ if self.rest.trim_start().starts_with('>') => DataType::Struct(Default::default()),
            _ => DataType::Struct(self.fields(depth + 1)?.into()),
        };
        self.require('>')?;
        Ok(nested)
    }

    fn simple_type(&mut self, word: &str) -> Result<DataType> {
        Ok(match word {
            "VOID" => DataType::Null,
            "BOOLEAN" => DataType::Boolean,
            "TINYINT" | "BYTE" => DataType::Int8,
            "SMALLINT" | "SHORT" => DataType::Int16,
            "INT" | "INTEGER" => DataType::Int32,
            "BIGINT" | "LONG" => DataType::Int64,
            "FLOAT" | "REAL" => DataType::Float32,
            "DOUBLE" => DataType::Float64,
            "BINARY" => DataType::Binary,
            "DATE" => DataType::Date32,
            "TIMESTAMP" if self.keywords(&["WITHOUT", "TIME", "ZONE"]) => TIMESTAMP_NTZ,
            "TIMESTAMP" | "TIMESTAMP_LTZ" => timestamp(),
            "TIMESTAMP_NTZ" => TIMESTAMP_NTZ,
            "STRING" => STRING,
            "VARCHAR" | "CHAR" | "CHARACTER" => {
                self.require('(')?;
                self.number()?;
                self.require(')')?;
                STRING
            }
            "DECIMAL" | "DEC" | "NUMERIC" => self.decimal()?,
            "INTERVAL" => self.interval()?,
            _ => {
                let nearest = TYPE_NAMES.iter().min_by_key(|name| strsim::damerau_levenshtein(name, word));
                let message = format!("unknown type {}. Did you mean {}?", quoted(word), nearest.unwrap_or(&"STRING"));
                return Err(refusal("UNSUPPORTED_DATATYPE", message));
            }
        })
    }

    fn decimal(&mut self) -> Result<DataType> {
        if !self.symbol('(') {
            return Ok(DataType::Decimal128(10, 0));
        }
        let precision = self.number()?;
        let scale = if self.symbol(',') { self.number()? } else { 0 };
        self.require(')')?;
        if !(1..=38).contains(&precision) || scale > precision {
            let rule = "The precision must be from 1 to 38, and the scale no more than the precision";
            let message = format_args!("DECIMAL({precision},{scale}) is not a type. {rule}");
            return Err(refusal("DECIMAL_PRECISION_EXCEEDS_MAX_PRECISION", message));
        }
        Ok(DataType::Decimal128(precision as u8, scale as i8))
    }

    fn interval(&mut self) -> Result<DataType> {
        let before = self.rest;
        let Some(start) = self.word().and_then(Unit::named) else {
            self.rest = before;
            return Ok(CALENDAR);
        };
        let end = if self.keywords(&["TO"]) { self.word().and_then(Unit::named) } else { Some(start) };
        let fields = end.and_then(|end| Fields::new(start, end));
        let fields = fields.ok_or_else(|| self.expected("fields such as YEAR TO MONTH or DAY TO SECOND"))?;
        if self.is_nested && fields.narrows(&fields.data_type()) {
            return Err(fields.cannot_nest());
        }
        self.interval = Some(fields);
        Ok(fields.data_type())
    }

    fn fields(&mut self, depth: usize) -> Result<Vec<Field>> {
        let mut fields = Vec::new();
        loop {
            let name = match self.quoted('`') {
                Some(name) => name,
                None => self.word().ok_or_else(|| self.expected("a name"))?.to_owned(),
            };
            self.symbol(':');
            fields.push(Field::new(name, self.data_type(depth)?, true));
            // Spark's streaming sources make every column nullable, whatever the schema says.
            self.keywords(&["NOT", "NULL"]);
            if self.keywords(&["COMMENT"]) && self.quoted('\'').or_else(|| self.quoted('"')).is_none() {
                return Err(self.expected("a comment in quotes"));
            }
            if !self.symbol(',') {
                return Ok(fields);
            }
        }
    }

    fn word(&mut self) -> Option<&'a str> {
        let rest = self.rest.trim_start();
        let (word, rest) = rest.split_at(rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len()));
        self.rest = rest;
        (!word.is_empty()).then_some(word)
    }

    /// Takes all of these words, or none.
    fn keywords(&mut self, keywords: &[&str]) -> bool {
        let before = self.rest;
        let found = keywords.iter().all(|keyword| self.word().is_some_and(|word| word.eq_ignore_ascii_case(keyword)));
        if !found {
            self.rest = before;
        }
        found
    }

    /// Text between two `quote`s, in which a doubled one stands for itself.
    fn quoted(&mut self, quote: char) -> Option<String> {
        let mut rest = self.rest.trim_start().strip_prefix(quote)?;
        let mut text = String::new();
        loop {
            let (part, after) = rest.split_once(quote)?;
            text.push_str(part);
            let Some(more) = after.strip_prefix(quote) else {
                self.rest = after;
                return Some(text);
            };
            text.push(quote);
            rest = more;
        }
    }

    fn number(&mut self) -> Result<u32> {
        self.word().and_then(|word| word.parse().ok()).ok_or_else(|| self.expected("a number"))
    }

    fn symbol(&mut self, symbol: char) -> bool {
        self.rest.trim_start().strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn require(&mut self, symbol: char) -> Result<()> {
        if self.symbol(symbol) { Ok(()) } else { Err(self.expected(&format!("'{symbol}'"))) }
    }

    fn end(&self) -> Result<()> {
        if self.rest.trim().is_empty() { Ok(()) } else { Err(self.expected("a comma or the end")) }
    }

    fn expected(&self, what: &str) -> Error {
        let rest = self.rest.trim();
        let place = if rest.is_empty() { "at the end".to_owned() } else { format!("before {}", quoted(rest)) };
        refusal("PARSE_SYNTAX_ERROR", format_args!("expected {what} {place}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::sql_name;

    #[test]
    fn names_parse_back() {
        for name in ["MAP<STRING, ARRAY<DECIMAL(5,2)>>", "STRUCT<`a b`: TIMESTAMP_NTZ, c: INTERVAL DAY TO SECOND>"] {
            assert_eq!(sql_name(&parse_type(name).unwrap()), name);
        }
    }

    #[test]
    fn schemas_take_sparks_spellings() {
        let schema =
            parse_schema("date date, `x``y` long NOT NULL comment 'it''s', map: struct<a varchar(3)>").unwrap();
        let expected = "STRUCT<date: DATE, `x``y`: BIGINT, map: STRUCT<a: STRING>>";
        assert_eq!(sql_name(&DataType::Struct(schema.fields().clone())), expected);
    }

    #[test]
    fn mistakes_are_named() {
        for (text, message) in [
            ("a STRNG", "Did you mean STRING?"),
            ("a INT b INT", "expected a comma or the end before 'b INT'"),
            ("a INT, A INT", "two columns named `A`"),
            ("a ARRAY<INT", "expected '>' at the end"),
            ("a DECIMAL(39)", "from 1 to 38"),
            ("INT", "names no column"),
        ] {
            let error = parse_schema(text).unwrap_err().to_string();
            assert!(error.contains(message), "{text}: {error}");
        }
    }

    #[test]
    fn nesting_is_limited() {
        let nested = |depth| format!("a {}INT{}", "ARRAY<".repeat(depth), ">".repeat(depth));
        assert!(parse_schema(&nested(MAX_NESTING)).is_ok());
        for depth in [MAX_NESTING + 1, 100_000] {
            assert!(parse_schema(&nested(depth)).unwrap_err().to_string().contains("more than 200 deep"));
        }
    }
}
