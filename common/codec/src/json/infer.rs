//! Infers a schema from JSON records.

use std::collections::BTreeMap;

use arrow::datatypes::{DataType, Fields};
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::{STRING, list_of, struct_of, timestamp};

use super::scanner::Number;
use super::{JsonOptions, Scanned, Scanner, Token};
use crate::column::excerpt;
use crate::inference::{MAX_INFERRED_FIELDS, decimal_type, wider_number};
use crate::input::Records;
use crate::options::{Leniency, ParseMode};

/// The narrowest type that holds the values seen so far.
#[derive(Debug, Default)]
enum Guess {
    /// Only nulls and empty strings.
    #[default]
    Nothing,
    Simple(DataType),
    Array(Box<Guess>),
    Object(BTreeMap<String, Guess>),
}

impl Guess {
    fn widen(&mut self, other: Self) {
        match (&mut *self, other) {
            (_, Self::Nothing) => {}
            (Self::Nothing, other) => *self = other,
            (Self::Simple(this), Self::Simple(other)) if *this == other => {}
            (Self::Simple(this), Self::Simple(other)) => *this = wider_number(this, &other).unwrap_or(STRING),
            (Self::Array(this), Self::Array(other)) => this.widen(*other),
            (Self::Object(these), Self::Object(others)) => {
                others.into_iter().for_each(|(name, other)| these.entry(name).or_default().widen(other));
            }
            _ => *self = Self::Simple(STRING),
        }
    }

    fn field_count(&self) -> usize {
        match self {
            Self::Nothing | Self::Simple(_) => 0,
            Self::Array(element) => element.field_count(),
            Self::Object(members) => members.values().map(|member| 1 + member.field_count()).sum(),
        }
    }

    /// `None` if there is nothing to keep, as with an object that has no members.
    fn data_type(&self, options: &JsonOptions) -> Option<DataType> {
        match self {
            Self::Nothing => (!options.drops_null_fields).then_some(STRING),
            Self::Simple(data_type) => Some(data_type.clone()),
            Self::Array(element) => element.data_type(options).map(list_of),
            Self::Object(members) => {
                let typed =
                    members.iter().filter_map(|(name, member)| Some((name.as_str(), member.data_type(options)?)));
                let fields: Vec<_> = typed.collect();
                (!fields.is_empty()).then(|| struct_of(fields))
            }
        }
    }
}

pub(crate) struct JsonInference<'a> {
    options: &'a JsonOptions,
    leniency: &'a Leniency,
    row: Guess,
    scratch: String,
}

impl<'a> JsonInference<'a> {
    pub(crate) fn new(options: &'a JsonOptions, leniency: &'a Leniency) -> Self {
        Self { options, leniency, row: Guess::Object(BTreeMap::new()), scratch: String::new() }
    }

    /// Takes in a file's records.
    pub(crate) fn read(&mut self, records: &mut Records) -> Result<()> {
        while let Some(frame) = records.next()? {
            if frame.too_long && records.enter_array(&frame) {
                continue;
            }
            let record = String::from_utf8_lossy(records.bytes(&frame));
            let mut scanner = Scanner::new(record.trim_start_matches('\u{FEFF}'), self.options.dialect);
            if scanner.is_done() {
                continue;
            }
            let guess = match self.guess(&mut scanner) {
                Ok(Guess::Array(element)) => Ok(*element),
                other => other,
            };
            match (guess, self.leniency.mode.unwrap_or_default()) {
                (Ok(row @ (Guess::Object(_) | Guess::Nothing)), _) => self.row.widen(row),
                (_, ParseMode::DropMalformed) => {}
                (_, ParseMode::Permissive) => {
                    self.row
                        .widen(Guess::Object([(self.leniency.corrupt_column.clone(), Guess::Simple(STRING))].into()));
                }
                (_, ParseMode::FailFast) => {
                    return Err(Error::failed(format!(
                        "{} is not a JSON object, and `mode` is FAILFAST",
                        excerpt(&record)
                    )));
                }
            }
            if self.row.field_count() > MAX_INFERRED_FIELDS {
                return Err(Error::refused(format!(
                    "the records have more than {MAX_INFERRED_FIELDS} different names; give a `schema`, with a MAP \
                     where names are data"
                )));
            }
        }
        Ok(())
    }

    /// The columns of the records so far, in order of name.
    pub(crate) fn fields(&self) -> Fields {
        match self.row.data_type(self.options) {
            Some(DataType::Struct(fields)) => fields,
            _ => Fields::empty(),
        }
    }

    /// The type of one value, as `schema_of_json` gives it.
    pub(crate) fn type_of(&mut self, json: &str) -> Result<DataType> {
        let mut scanner = Scanner::new(json, self.options.dialect);
        let guess = if scanner.is_done() { Ok(Guess::Nothing) } else { self.guess(&mut scanner) };
        let guess = guess.map_err(|fault| Error::refused(scanner.explain(fault)))?;
        let no_fields = DataType::Struct(Fields::empty());
        Ok(guess.data_type(self.options).unwrap_or(match guess {
            Guess::Object(_) => no_fields,
            Guess::Array(element) if matches!(*element, Guess::Object(_)) => list_of(no_fields),
            _ => STRING,
        }))
    }

    fn guess(&mut self, scanner: &mut Scanner) -> Scanned<Guess> {
        Ok(match scanner.token()? {
            Token::Null => Guess::Nothing,
            Token::String(string) => match string.text(&mut self.scratch) {
                "" => Guess::Nothing,
                text => Guess::Simple(string_type(text, self.options)),
            },
            Token::Number(_) | Token::Boolean(_) if self.options.primitives_as_string => Guess::Simple(STRING),
            Token::Number(number) => Guess::Simple(number_type(number, self.options)),
            Token::Boolean(_) => Guess::Simple(DataType::Boolean),
            Token::Array => {
                let mut element = Guess::Nothing;
                scanner.elements(|scanner| self.guess(scanner).map(|guess| element.widen(guess)))?;
                Guess::Array(Box::new(element))
            }
            Token::Object => {
                let mut members = BTreeMap::<String, Guess>::new();
                scanner.members(|scanner, name| {
                    let member = members.entry(name.text(&mut self.scratch).to_owned()).or_default();
                    self.guess(scanner).map(|guess| member.widen(guess))
                })?;
                Guess::Object(members)
            }
        })
    }
}

fn string_type(text: &str, options: &JsonOptions) -> DataType {
    let decimal = options.prefers_decimal.then(|| decimal_type(&text.replace(',', ""))).flatten();
    let is_time = || options.infers_timestamps && options.times.timestamp(text).is_some();
    decimal.unwrap_or_else(|| if is_time() { timestamp() } else { STRING })
}

fn number_type(number: Number, options: &JsonOptions) -> DataType {
    if number.long.is_some() {
        return DataType::Int64;
    }
    let decimal = (number.is_whole || options.prefers_decimal).then(|| decimal_type(number.text));
    decimal.flatten().unwrap_or(DataType::Float64)
}
