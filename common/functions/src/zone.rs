//! Time zones, named and resolved as Java does.

use std::fmt::{self, Display};

use chrono::{DateTime, Offset, TimeZone};
use chrono_tz::{OffsetName, Tz, TzOffset};
use tidewheel_error::Result;

use crate::calendar::{Date, MICROS_PER_DAY, MICROS_PER_SECOND, days_in_month, join_day, split_day, weekday};
use crate::errors::{quoted, refusal};

/// chrono-tz lists transitions up to the end of this year.
const LAST_LISTED_YEAR: i64 = 2099;
/// 2100-01-01, in seconds.
const END_OF_LISTED: i64 = 4_102_444_800;
/// The year 1, in seconds: before every zone's first transition, and within chrono's range.
const BEFORE_ALL_TRANSITIONS: i64 = -62_135_596_800;

/// Java's three-letter ids.
const SHORT_IDS: [(&str, &str); 28] = [
    ("ACT", "Australia/Darwin"),
    ("AET", "Australia/Sydney"),
    ("AGT", "America/Argentina/Buenos_Aires"),
    ("ART", "Africa/Cairo"),
    ("AST", "America/Anchorage"),
    ("BET", "America/Sao_Paulo"),
    ("BST", "Asia/Dhaka"),
    ("CAT", "Africa/Harare"),
    ("CNT", "America/St_Johns"),
    ("CST", "America/Chicago"),
    ("CTT", "Asia/Shanghai"),
    ("EAT", "Africa/Addis_Ababa"),
    ("ECT", "Europe/Paris"),
    ("EST", "-05:00"),
    ("HST", "-10:00"),
    ("IET", "America/Indiana/Indianapolis"),
    ("IST", "Asia/Kolkata"),
    ("JST", "Asia/Tokyo"),
    ("MIT", "Pacific/Apia"),
    ("MST", "-07:00"),
    ("NET", "Asia/Yerevan"),
    ("NST", "Pacific/Auckland"),
    ("PLT", "Asia/Karachi"),
    ("PNT", "America/Phoenix"),
    ("PRT", "America/Puerto_Rico"),
    ("PST", "America/Los_Angeles"),
    ("SST", "Pacific/Guadalcanal"),
    ("VST", "Asia/Ho_Chi_Minh"),
];

/// A time zone: a region, or a fixed offset from UTC. Times are microseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Zone(Rules);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rules {
    /// Seconds ahead of UTC, and the word that the id starts with.
    Fixed(i32, &'static str),
    Region(Tz),
}

impl Zone {
    /// Coordinated Universal Time.
    pub const UTC: Self = Self(Rules::Fixed(0, "UTC"));

    /// The zone with an id such as `Europe/London`, `UTC`, `+05:30`, `GMT-8` or `PST`.
    pub fn parse(id: &str) -> Result<Self> {
        Self::find(id).ok_or_else(|| {
            let advice = "Use a region such as 'America/Los_Angeles', or an offset such as '+01:00'";
            refusal("INVALID_TIMEZONE", format_args!("{} is not a time zone. {advice}", quoted(id)))
        })
    }

    pub(crate) fn find(id: &str) -> Option<Self> {
        let prefix = ["UTC", "GMT", "UT"].into_iter().find(|prefix| id.starts_with(prefix)).unwrap_or("");
        match &id[prefix.len()..] {
            "Z" if prefix.is_empty() => Some(Self::fixed(0)),
            "" if !prefix.is_empty() => Some(Self(Rules::Fixed(0, prefix))),
            offset if offset.starts_with(['+', '-']) => Some(Self(Rules::Fixed(parse_offset(offset)?, prefix))),
            _ => match SHORT_IDS.iter().find(|(short, _)| *short == id) {
                Some((_, long)) => Self::find(long),
                None => id.parse().ok().map(|region| Self(Rules::Region(region))),
            },
        }
    }

    pub(crate) const fn fixed(seconds: i32) -> Self {
        Self(Rules::Fixed(seconds, ""))
    }

    pub(crate) fn is_fixed(self) -> bool {
        matches!(self.0, Rules::Fixed(..))
    }

    /// Seconds ahead of UTC at an instant.
    #[inline]
    pub fn offset_at(self, utc: i64) -> i32 {
        match self.0 {
            Rules::Fixed(seconds, _) => seconds,
            Rules::Region(region) => region_offset(region, utc).fix().local_minus_utc(),
        }
    }

    /// What the zone's clocks show at an instant.
    #[inline]
    pub fn to_local(self, utc: i64) -> i64 {
        utc.saturating_add(i64::from(self.offset_at(utc)) * MICROS_PER_SECOND)
    }

    /// The instant when the zone's clocks show `local`. A time that happens twice is the earlier one, and a time
    /// that the clocks skip moves later by the length of the gap.
    #[inline]
    pub fn to_utc(self, local: i64) -> i64 {
        match self.0 {
            Rules::Fixed(seconds, _) => at_offset(local, seconds),
            Rules::Region(_) => self.to_utc_near(local, local.saturating_sub(MICROS_PER_DAY)),
        }
    }

    /// As [`Self::to_utc`], but a time that happens twice keeps the offset that is in force at `near`.
    pub(crate) fn to_utc_near(self, local: i64, near: i64) -> i64 {
        let before = local.saturating_sub(MICROS_PER_DAY);
        [near, before, local.saturating_add(MICROS_PER_DAY)]
            .into_iter()
            .map(|instant| at_offset(local, self.offset_at(instant)))
            .find(|&utc| self.to_local(utc) == local)
            .unwrap_or_else(|| at_offset(local, self.offset_at(before)))
    }

    /// The local date of an instant.
    pub(crate) fn date_of(self, utc: i64) -> i32 {
        split_day(self.to_local(utc)).0 as i32
    }

    /// The first instant of a local date, if it is in range.
    pub(crate) fn start_of(self, days: i64) -> Option<i64> {
        join_day(days, 0).map(|local| self.to_utc(local))
    }

    /// Moves an instant along the local calendar, keeping its time of day.
    pub(crate) fn shift(self, utc: i64, months: i64, days: i64) -> Option<i64> {
        let step = |utc: i64, to: &dyn Fn(i64) -> i64| {
            let (day, time) = split_day(self.to_local(utc));
            join_day(to(day), time).map(|local| self.to_utc_near(local, utc))
        };
        let utc = if months == 0 { utc } else { step(utc, &|day| Date::from_days(day).plus_months(months).days())? };
        match self.0 {
            _ if days == 0 => Some(utc),
            Rules::Fixed(..) => join_day(days, utc),
            Rules::Region(_) => step(utc, &|day| day.saturating_add(days)),
        }
    }

    /// The short name in use at an instant, such as `PDT`, or the id if it has none.
    pub(crate) fn abbreviation(self, utc: i64) -> String {
        let Rules::Region(region) = self.0 else { return self.to_string() };
        let offset = region_offset(region, utc);
        let unnamed = || Self(Rules::Fixed(offset.fix().local_minus_utc(), "GMT")).to_string();
        offset.abbreviation().map_or_else(unnamed, str::to_owned)
    }
}

impl Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Rules::Region(region) => f.write_str(region.name()),
            Rules::Fixed(0, "") => f.write_str("Z"),
            Rules::Fixed(0, prefix) => f.write_str(prefix),
            Rules::Fixed(offset, prefix) => {
                let (sign, seconds) = (if offset < 0 { '-' } else { '+' }, offset.abs());
                write!(f, "{prefix}{sign}{:02}:{:02}", seconds / 3600, seconds / 60 % 60)?;
                if seconds % 60 == 0 { Ok(()) } else { write!(f, ":{:02}", seconds % 60) }
            }
        }
    }
}

#[inline]
fn at_offset(local: i64, seconds: i32) -> i64 {
    local.saturating_sub(i64::from(seconds) * MICROS_PER_SECOND)
}

fn region_offset(region: Tz, utc: i64) -> TzOffset {
    let mut seconds = utc.div_euclid(MICROS_PER_SECOND).max(BEFORE_ALL_TRANSITIONS);
    if seconds >= END_OF_LISTED {
        // Java applies the last rules for ever. They fall on the same dates in any year with the same calendar.
        let first_day = |year| Date { year, month: 1, day: 1 }.days();
        let shape = |year| (weekday(first_day(year)), days_in_month(year, 2));
        let year = Date::from_days(seconds / 86_400).year;
        let twin = (LAST_LISTED_YEAR - 28..=LAST_LISTED_YEAR).rev().find(|&twin| shape(twin) == shape(year));
        seconds -= (first_day(year) - first_day(twin.unwrap_or(LAST_LISTED_YEAR))) * 86_400;
    }
    region.offset_from_utc_datetime(&DateTime::from_timestamp(seconds, 0).unwrap_or_default().naive_utc())
}

/// A sign, then `h`, `hh`, `hhmm`, `hhmmss`, `h:m` or `h:mm:ss`.
fn parse_offset(text: &str) -> Option<i32> {
    let digits = &text.as_bytes()[1..];
    let number = |digits: &[u8]| {
        let valid = (1..=2).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
        valid.then(|| digits.iter().fold(0, |sum, digit| sum * 10 + i32::from(digit - b'0')))
    };
    let mut parts = [0; 3];
    if digits.contains(&b':') || digits.len() <= 2 {
        for (position, part) in digits.split(|&byte| byte == b':').enumerate() {
            *parts.get_mut(position)? = number(part)?;
        }
    } else if digits.len().is_multiple_of(2) {
        for (position, part) in digits.chunks(2).enumerate() {
            *parts.get_mut(position)? = number(part)?;
        }
    } else {
        return None;
    }
    let seconds = parts[0] * 3600 + parts[1] * 60 + parts[2];
    (parts[1] < 60 && parts[2] < 60 && seconds <= 18 * 3600).then_some(if text.starts_with('-') {
        -seconds
    } else {
        seconds
    })
}
