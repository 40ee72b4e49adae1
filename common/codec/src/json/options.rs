//! Spark's options for reading JSON.

use tidewheel_error::Result;
use tidewheel_functions::Session;
use tidewheel_job::Options;

use crate::options::{charset, flag};
use crate::times::TimeParsers;

/// What is allowed beyond standard JSON.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Dialect {
    pub(crate) comments: bool,
    pub(crate) unquoted_names: bool,
    pub(crate) single_quotes: bool,
    pub(crate) leading_zeros: bool,
    /// `NaN` and `Infinity`.
    pub(crate) non_numeric_numbers: bool,
    /// A backslash before any character.
    pub(crate) any_escape: bool,
    pub(crate) control_characters: bool,
    /// Takes something away: a line break is not white space.
    pub(crate) one_line: bool,
}

impl Dialect {
    /// The same, but with no way for a value to run past the end of its line, if this dialect can be held to that.
    pub(super) fn within_a_line(self) -> Option<Self> {
        (!self.comments && !self.any_escape && !self.control_characters).then_some(Self { one_line: true, ..self })
    }
}

#[derive(Debug)]
pub(crate) struct JsonOptions {
    pub(crate) dialect: Dialect,
    pub(crate) times: TimeParsers,
    /// Whether a STRING column keeps a file's number, array or object as it was written. Spark does so only when
    /// no encoding is named, and otherwise prints the value anew.
    pub(crate) keeps_spelling: bool,
    pub(crate) primitives_as_string: bool,
    pub(crate) prefers_decimal: bool,
    pub(crate) infers_timestamps: bool,
    pub(crate) drops_null_fields: bool,
}

impl JsonOptions {
    pub(crate) const NAMES: &[&str] = &[
        "allowBackslashEscapingAnyCharacter",
        "allowComments",
        "allowNonNumericNumbers",
        "allowNumericLeadingZeros",
        "allowSingleQuotes",
        "allowUnquotedControlChars",
        "allowUnquotedFieldNames",
        "dropFieldIfAllNull",
        "inferTimestamp",
        "multiLine",
        "prefersDecimal",
        "primitivesAsString",
        "samplingRatio",
    ];

    pub(crate) fn new(options: &Options, session: &Session) -> Result<Self> {
        Ok(Self {
            dialect: Dialect {
                comments: flag(options, "allowComments", false)?,
                unquoted_names: flag(options, "allowUnquotedFieldNames", false)?,
                single_quotes: flag(options, "allowSingleQuotes", true)?,
                leading_zeros: flag(options, "allowNumericLeadingZeros", false)?,
                non_numeric_numbers: flag(options, "allowNonNumericNumbers", true)?,
                any_escape: flag(options, "allowBackslashEscapingAnyCharacter", false)?,
                control_characters: flag(options, "allowUnquotedControlChars", false)?,
                one_line: false,
            },
            times: TimeParsers::new(options, session)?,
            keeps_spelling: charset(options)?.is_none(),
            primitives_as_string: flag(options, "primitivesAsString", false)?,
            prefers_decimal: flag(options, "prefersDecimal", false)?,
            infers_timestamps: flag(options, "inferTimestamp", false)?,
            drops_null_fields: flag(options, "dropFieldIfAllNull", false)?,
        })
    }
}
