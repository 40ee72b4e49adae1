//! Spark's options for CSV.

use tidewheel_error::Result;
use tidewheel_functions::Session;
use tidewheel_job::Options;

use crate::options::flag;
use crate::times::TimeParsers;

/// The most cells in a record, unless `maxColumns` says otherwise.
const DEFAULT_MAX_COLUMNS: i64 = 20_480;

/// The options that mean the same for reading and writing.
pub(crate) const DIALECT_OPTIONS: &[&str] = &[
    "charToEscapeQuoteEscaping",
    "comment",
    "delimiter",
    "emptyValue",
    "escape",
    "ignoreLeadingWhiteSpace",
    "ignoreTrailingWhiteSpace",
    "nullValue",
    "quote",
    "sep",
];

/// The punctuation. Each single character is ASCII, or `None` if it is turned off.
#[derive(Clone, Debug)]
pub(crate) struct Dialect {
    /// Never empty.
    pub(super) separator: String,
    pub(super) quote: Option<u8>,
    /// Comes before a quote inside quotes.
    pub(super) escape: Option<u8>,
    /// Comes before an escape inside quotes.
    pub(super) escape_escape: Option<u8>,
    pub(super) comment: Option<u8>,
    pub(super) null: String,
    pub(super) trims_start: bool,
    pub(super) trims_end: bool,
}

impl Dialect {
    /// Spark trims values by default when it writes them, but not when it reads them.
    pub(super) fn new(options: &Options, trims: bool) -> Result<Self> {
        let character = |name, default| {
            let parse = |text: &str| match text.as_bytes() {
                [] | [0] => Some(None),
                [byte] => Some(Some(*byte)),
                _ => None,
            };
            options.parsed(name, "one ASCII character, or empty for none", parse).map(|given| given.unwrap_or(default))
        };
        let (quote, escape) = (character("quote", Some(b'"'))?, character("escape", Some(b'\\'))?);
        let name = if options.get("sep").is_some() { "sep" } else { "delimiter" };
        let expected = r"one or more characters, in which a backslash starts \t, \b, \f or \\";
        let separator = options.parsed(name, expected, separator)?.unwrap_or_else(|| ",".to_owned());
        if separator.bytes().any(|byte| Some(byte) == quote || byte == b'\n') {
            return Err(options.error(name, format_args!("`{name}` cannot hold the quote character or a line break")));
        }
        Ok(Self {
            separator,
            quote,
            escape,
            escape_escape: character("charToEscapeQuoteEscaping", escape.filter(|_| escape != quote))?,
            comment: character("comment", None)?,
            null: options.get("nullValue").unwrap_or("").to_owned(),
            trims_start: flag(options, "ignoreLeadingWhiteSpace", trims)?,
            trims_end: flag(options, "ignoreTrailingWhiteSpace", trims)?,
        })
    }

    #[inline(always)]
    pub(super) fn starts_with_separator(&self, bytes: &[u8]) -> bool {
        match self.separator.as_bytes() {
            [separator] => bytes.first() == Some(separator),
            separator => bytes.starts_with(separator),
        }
    }

    /// Whether `bytes` starts with white space that is not a separator.
    pub(super) fn starts_with_space(&self, bytes: &[u8]) -> bool {
        bytes.first().is_some_and(|&byte| byte <= b' ') && !self.starts_with_separator(bytes)
    }

    /// The quote or the escape that `bytes` starts with in escaped form, which takes two bytes.
    pub(super) fn escaped_at(&self, bytes: &[u8]) -> Option<u8> {
        let [first, second] = bytes.first_chunk()?.map(Some);
        second.filter(|_| [(self.escape, self.quote), (self.escape_escape, self.escape)].contains(&(first, second)))
    }
}

fn separator(text: &str) -> Option<String> {
    let (mut separator, mut characters) = (String::new(), text.chars());
    while let Some(character) = characters.next() {
        separator.push(match character {
            '\\' => match characters.next()? {
                't' => '\t',
                'r' => '\r',
                'b' => '\u{8}',
                'f' => '\u{c}',
                same @ ('"' | '\'' | '\\') => same,
                _ => return None,
            },
            plain => plain,
        });
    }
    (!separator.is_empty()).then_some(separator)
}

/// What to make of a quote inside quotes that is neither escaped nor at the end of the cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StrayQuote {
    /// It is text, and the cell goes on to a closing quote.
    StopAtClosingQuote,
    /// The quotes are text, and the cell ends at the next separator.
    StopAtDelimiter,
    /// The cell is null.
    SkipValue,
    /// The record is malformed.
    RaiseError,
}

#[derive(Debug)]
pub(crate) struct CsvOptions {
    pub(super) dialect: Dialect,
    pub(super) times: TimeParsers,
    pub(crate) multi_line: bool,
    /// `None` if the user has not chosen, and so may not know of such quotes.
    pub(super) stray_quote: Option<StrayQuote>,
    /// What `""` stands for.
    pub(super) empty: String,
    /// The words for NaN, infinity and minus infinity.
    pub(super) non_finite: [String; 3],
    pub(super) max_columns: usize,
    pub(super) max_chars_per_column: usize,
    pub(super) has_header: bool,
    /// Whether a record of nothing but separators gives no row. If the user has not chosen, it gives a row of nulls,
    /// as in Spark, and is reported.
    pub(super) skips_empty_rows: Option<bool>,
    /// How many lines come before the header, or before the first record.
    pub(super) skip_rows: u64,
    /// If true, the header is not looked at. If false, it has to hold the schema's names.
    pub(super) enforce_schema: Option<bool>,
    pub(super) infers_types: bool,
    pub(super) infers_dates: bool,
}

impl CsvOptions {
    pub(crate) const NAMES: &[&str] = &[
        "enforceSchema",
        "header",
        "inferSchema",
        "maxCharsPerColumn",
        "maxColumns",
        "multiLine",
        "nanValue",
        "negativeInf",
        "positiveInf",
        "preferDate",
        "samplingRatio",
        "skipEmptyRows",
        "skipRows",
        "unescapedQuoteHandling",
    ];

    pub(crate) fn new(options: &Options, session: &Session) -> Result<Self> {
        let text = |name, default| options.get(name).unwrap_or(default).to_owned();
        let stray_quotes = [
            ("STOP_AT_CLOSING_QUOTE", StrayQuote::StopAtClosingQuote),
            ("STOP_AT_DELIMITER", StrayQuote::StopAtDelimiter),
            ("SKIP_VALUE", StrayQuote::SkipValue),
            ("RAISE_ERROR", StrayQuote::RaiseError),
        ];
        let max_chars = options.integer("maxCharsPerColumn", -1..=i64::MAX)?.unwrap_or(-1);
        Ok(Self {
            dialect: Dialect::new(options, false)?,
            times: TimeParsers::new(options, session)?,
            multi_line: flag(options, "multiLine", false)?,
            stray_quote: options.choice("unescapedQuoteHandling", &stray_quotes)?,
            empty: text("emptyValue", ""),
            non_finite: [text("nanValue", "NaN"), text("positiveInf", "Inf"), text("negativeInf", "-Inf")],
            max_columns: options.integer("maxColumns", 1..=i32::MAX.into())?.unwrap_or(DEFAULT_MAX_COLUMNS) as usize,
            max_chars_per_column: usize::try_from(max_chars).unwrap_or(usize::MAX),
            has_header: flag(options, "header", false)?,
            skips_empty_rows: options.boolean("skipEmptyRows")?,
            skip_rows: options.integer("skipRows", 0..=i64::MAX)?.unwrap_or(0) as u64,
            enforce_schema: options.boolean("enforceSchema")?,
            infers_types: flag(options, "inferSchema", false)?,
            infers_dates: flag(options, "preferDate", true)?,
        })
    }

    /// Whether a line is blank, a comment or an empty row to be skipped, and so no record.
    #[inline(always)]
    pub(super) fn passes_over(&self, line: &str) -> bool {
        line.bytes().all(|byte| byte <= b' ')
            || line.bytes().next() == self.dialect.comment
            || (self.skips_empty_rows == Some(true) && self.is_empty_row(line))
    }

    /// A spreadsheet saves an empty row as its separators.
    #[inline(always)]
    pub(super) fn is_empty_row(&self, line: &str) -> bool {
        self.dialect.starts_with_separator(line.as_bytes())
            && line.trim_start_matches(&self.dialect.separator).is_empty()
    }
}
