//! The options that the formats share.

use tidewheel_error::Result;
use tidewheel_job::Options;

use crate::input::Charset;

/// The longest record, unless `maxRecordBytes` says otherwise.
const DEFAULT_MAX_RECORD_BYTES: u64 = 16 << 20;

/// The most that `maxRecordBytes` may be. Offsets into a block have to fit in 31 bits.
const LARGEST_MAX_RECORD_BYTES: u64 = 1 << 30;

/// What becomes of a malformed record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ParseMode {
    /// It gives a row of what could be read, with its text in the corrupt-record column.
    #[default]
    Permissive,
    /// It gives no row.
    DropMalformed,
    /// It fails the query.
    FailFast,
}

/// How JSON and CSV treat malformed records.
#[derive(Clone, Debug)]
pub(crate) struct Leniency {
    /// `None` if the user has not chosen.
    pub(crate) mode: Option<ParseMode>,
    /// The column that takes a malformed record's text, if the schema has it.
    pub(crate) corrupt_column: String,
}

impl Leniency {
    pub(crate) const OPTIONS: &[&str] = &["mode", "columnNameOfCorruptRecord"];

    pub(crate) fn new(options: &Options) -> Result<Self> {
        let modes = [
            ("PERMISSIVE", ParseMode::Permissive),
            ("DROPMALFORMED", ParseMode::DropMalformed),
            ("FAILFAST", ParseMode::FailFast),
        ];
        Ok(Self {
            mode: options.choice("mode", &modes)?,
            corrupt_column: options.get("columnNameOfCorruptRecord").unwrap_or("_corrupt_record").to_owned(),
        })
    }
}

/// How bytes become records.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    /// `None` if the user has not named one.
    pub(crate) charset: Option<Charset>,
    /// `None` stands for any of `\n`, `\r\n` and `\r`.
    pub(crate) line_separator: Option<String>,
    pub(crate) max_record_bytes: usize,
}

impl Layout {
    pub(crate) const OPTIONS: &[&str] = &["encoding", "charset", "lineSep", "maxRecordBytes"];

    pub(crate) fn new(options: &Options) -> Result<Self> {
        let limit = options.bytes("maxRecordBytes")?.unwrap_or(DEFAULT_MAX_RECORD_BYTES);
        if !(1..=LARGEST_MAX_RECORD_BYTES).contains(&limit) {
            return Err(options.error("maxRecordBytes", "`maxRecordBytes` must be from 1 byte to 1 GB"));
        }
        Ok(Self {
            charset: charset(options)?,
            line_separator: line_separator(options)?,
            max_record_bytes: limit as usize,
        })
    }
}

/// The `encoding` option, which is also called `charset`.
pub(crate) fn charset(options: &Options) -> Result<Option<Charset>> {
    let name = if options.get("encoding").is_some() { "encoding" } else { "charset" };
    options.parsed(name, "an encoding, such as UTF-8, UTF-16, ISO-8859-1, windows-1252 or Shift_JIS", Charset::named)
}

/// The `lineSep` option.
pub(crate) fn line_separator(options: &Options) -> Result<Option<String>> {
    options.parsed("lineSep", "at least one character", |text| (!text.is_empty()).then(|| text.to_owned()))
}

/// A true-or-false option.
pub(crate) fn flag(options: &Options, name: &str, default: bool) -> Result<bool> {
    Ok(options.boolean(name)?.unwrap_or(default))
}

/// Refuses a `locale` under which Spark would read or write other text than Tidewheel does.
pub(crate) fn check_locale(options: &Options) -> Result<()> {
    let expected = "en-US; read other locales' numbers and dates as STRING, and convert them in SQL";
    options.parsed("locale", expected, |tag| ["en-US", "en"].iter().find(|known| known.eq_ignore_ascii_case(tag)))?;
    Ok(())
}
