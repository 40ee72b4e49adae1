//! The options that say how dates and times are spelled.

use tidewheel_error::Result;
use tidewheel_functions::{DatePattern, Session, Zone, text};
use tidewheel_job::Options;

use crate::options::check_locale;

/// The options that [`TimeParsers`] and [`TimePrinters`] read.
pub(crate) const TIME_OPTIONS: &[&str] =
    &["dateFormat", "timestampFormat", "timestampNTZFormat", "timeZone", "locale", "enableDateTimeParsingFallback"];

/// Reads dates and times by the user's patterns, and otherwise as `CAST` does.
#[derive(Clone, Debug)]
pub(crate) struct TimeParsers {
    zone: Zone,
    date: Option<DatePattern>,
    timestamp: Option<DatePattern>,
    timestamp_ntz: Option<DatePattern>,
    /// Whether text that does not fit its pattern gets a second try as `CAST` reads it.
    falls_back: bool,
}

impl TimeParsers {
    pub(crate) fn new(options: &Options, session: &Session) -> Result<Self> {
        check_locale(options)?;
        let pattern = |name| {
            let pattern = options.get(name).map(DatePattern::for_parsing).transpose();
            pattern.map_err(|error| options.error(name, format_args!("`{name}`: {error}")))
        };
        Ok(Self {
            zone: zone(options, session)?,
            date: pattern("dateFormat")?,
            timestamp: pattern("timestampFormat")?,
            timestamp_ntz: pattern("timestampNTZFormat")?,
            falls_back: options.boolean("enableDateTimeParsingFallback")?.unwrap_or(false),
        })
    }

    pub(crate) fn has_date_pattern(&self) -> bool {
        self.date.is_some()
    }

    pub(crate) fn date(&self, value: &str) -> Option<i32> {
        let Some(pattern) = &self.date else { return text::parse_date(value) };
        pattern.parse_date(value).or_else(|| self.falls_back.then(|| text::parse_date(value))?)
    }

    pub(crate) fn timestamp(&self, value: &str) -> Option<i64> {
        let cast = || text::parse_timestamp(value, self.zone);
        let Some(pattern) = &self.timestamp else { return cast() };
        pattern.parse_timestamp(value, self.zone).or_else(|| self.falls_back.then(cast)?)
    }

    pub(crate) fn timestamp_ntz(&self, value: &str) -> Option<i64> {
        match &self.timestamp_ntz {
            Some(pattern) => pattern.parse_timestamp_ntz(value),
            None => text::parse_timestamp_ntz(value, false),
        }
    }
}

/// Prints dates and times by the user's patterns, and otherwise in ISO 8601 to the millisecond.
#[derive(Clone, Debug)]
pub(crate) struct TimePrinters {
    pub(crate) zone: Zone,
    pub(crate) date: DatePattern,
    pub(crate) timestamp: DatePattern,
    pub(crate) timestamp_ntz: DatePattern,
}

impl TimePrinters {
    pub(crate) fn new(options: &Options, session: &Session) -> Result<Self> {
        check_locale(options)?;
        let pattern = |name, default| {
            DatePattern::for_formatting(options.get(name).unwrap_or(default))
                .map_err(|error| options.error(name, format_args!("`{name}`: {error}")))
        };
        Ok(Self {
            zone: zone(options, session)?,
            date: pattern("dateFormat", "yyyy-MM-dd")?,
            timestamp: pattern("timestampFormat", "yyyy-MM-dd'T'HH:mm:ss.SSSXXX")?,
            timestamp_ntz: pattern("timestampNTZFormat", "yyyy-MM-dd'T'HH:mm:ss.SSS")?,
        })
    }
}

fn zone(options: &Options, session: &Session) -> Result<Zone> {
    let zone = options.get("timeZone").map_or(Ok(session.time_zone), Zone::parse);
    zone.map_err(|error| options.error("timeZone", format_args!("`timeZone`: {error}")))
}
