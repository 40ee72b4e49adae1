//! The settings that change what an expression means.

use crate::{CastMode, Zone};

/// The settings that change what an expression means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Session {
    /// `spark.sql.session.timeZone`.
    pub time_zone: Zone,
    /// `spark.sql.ansi.enabled`: whether overflow and bad input fail the query, or wrap around and give null.
    pub ansi: bool,
}

impl Session {
    /// What a plain `CAST` does.
    pub fn cast_mode(&self) -> CastMode {
        if self.ansi { CastMode::Ansi } else { CastMode::Legacy }
    }
}

impl Default for Session {
    fn default() -> Self {
        Self { time_zone: Zone::UTC, ansi: true }
    }
}
