//! A format with its options.

use std::sync::Arc;

use arrow::datatypes::{Field, Fields, Schema, SchemaRef};
use tidewheel_error::{Context, Result};
use tidewheel_functions::Session;
use tidewheel_functions::types::STRING;
use tidewheel_job::Options;

use crate::csv::{self, CsvFramer, CsvInference, CsvOptions};
use crate::input::{Framer, Records, Terminator};
use crate::json::{JsonInference, JsonOptions};
use crate::options::{Layout, Leniency, flag};
use crate::times::TIME_OPTIONS;
use crate::{Decoder, TextFile};

#[derive(Clone, Debug)]
pub(crate) enum Syntax {
    Text,
    Json(Arc<JsonOptions>),
    Csv(Arc<CsvOptions>),
}

/// Text, JSON or CSV, with the options for reading it. Options of other names are left to the caller.
#[derive(Clone, Debug)]
pub struct LineFormat {
    pub(crate) syntax: Syntax,
    pub(crate) framer: Framer,
    pub(crate) layout: Layout,
    pub(crate) leniency: Leniency,
}

impl LineFormat {
    /// The names of the options that [`LineFormat::text`] takes.
    pub const TEXT_OPTIONS: &[&[&str]] = &[Layout::OPTIONS, &["wholetext"]];

    /// The names of the options that [`LineFormat::json`] takes.
    pub const JSON_OPTIONS: &[&[&str]] = &[Layout::OPTIONS, Leniency::OPTIONS, TIME_OPTIONS, JsonOptions::NAMES];

    /// The names of the options that [`LineFormat::csv`] takes.
    pub const CSV_OPTIONS: &[&[&str]] =
        &[Layout::OPTIONS, Leniency::OPTIONS, TIME_OPTIONS, csv::DIALECT_OPTIONS, CsvOptions::NAMES];

    /// Lines of text, in one STRING column.
    pub fn text(options: &Options) -> Result<Self> {
        let mut format = Self::of_lines(Syntax::Text, options)?;
        if flag(options, "wholetext", false)? {
            format.framer = Framer::Whole;
        }
        Ok(format)
    }

    /// JSON: a value to a line, or with `multiLine` to a file.
    pub fn json(options: &Options, session: &Session) -> Result<Self> {
        let mut format = Self::of_lines(Syntax::Json(Arc::new(JsonOptions::new(options, session)?)), options)?;
        if flag(options, "multiLine", false)? {
            format.framer = Framer::Whole;
        }
        Ok(format)
    }

    /// CSV.
    pub fn csv(options: &Options, session: &Session) -> Result<Self> {
        let csv = Arc::new(CsvOptions::new(options, session)?);
        let mut format = Self::of_lines(Syntax::Csv(csv.clone()), options)?;
        if csv.multi_line {
            let terminator = Terminator::new(format.layout.line_separator.as_deref());
            format.framer = Framer::Csv(CsvFramer::new(csv, terminator));
        }
        Ok(format)
    }

    fn of_lines(syntax: Syntax, options: &Options) -> Result<Self> {
        let layout = Layout::new(options)?;
        let framer = Framer::Lines(Terminator::new(layout.line_separator.as_deref()));
        Ok(Self { syntax, framer, layout, leniency: Leniency::new(options)? })
    }

    /// Whether several readers can share a file. If not, the range that starts at 0 gives every record.
    pub fn is_splittable(&self) -> bool {
        self.framer.look_behind().is_some()
    }

    /// The columns, if they do not depend on the data.
    pub fn fixed_schema(&self) -> Option<SchemaRef> {
        matches!(self.syntax, Syntax::Text).then(|| Arc::new(Schema::new(text_fields())))
    }

    /// A decoder that gives these columns of `schema`, in this order. It refuses a schema that the format cannot hold.
    pub fn decoder(&self, schema: &Schema, columns: &[usize]) -> Result<Decoder> {
        Decoder::new(self.clone(), schema, columns)
    }

    /// The schema that Spark infers from these files. It has no columns if they hold no records.
    pub fn infer_schema(&self, files: &[&dyn TextFile]) -> Result<SchemaRef> {
        let fields = match &self.syntax {
            Syntax::Text => text_fields(),
            Syntax::Json(options) => {
                let mut inference = JsonInference::new(options, &self.leniency);
                for file in files {
                    inference.read(&mut self.open(*file)?).at(|| file.name())?;
                }
                inference.fields()
            }
            Syntax::Csv(options) => {
                let mut inference = CsvInference::new(options.clone());
                for file in files {
                    inference.read(&mut self.open(*file)?).at(|| file.name())?;
                }
                inference.fields()
            }
        };
        Ok(Arc::new(Schema::new(fields)))
    }

    pub(crate) fn open<'a>(&self, file: &'a dyn TextFile) -> Result<Records<'a>> {
        Records::open(file, self.framer.clone(), &self.layout)
    }
}

fn text_fields() -> Fields {
    vec![Field::new("value", STRING, true)].into()
}
