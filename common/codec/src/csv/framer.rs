//! Finds the ends of CSV records whose quoted cells may hold line breaks.

use std::sync::Arc;

use super::CsvOptions;
use super::options::StrayQuote;
use crate::input::{Scan, Terminator};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    RecordStart,
    CellStart,
    Unquoted,
    Quoted,
    /// Just after a quote that may close the cell.
    AfterQuote,
    /// After such a quote and some white space.
    AfterSpace,
    Comment,
}

/// Follows the quotes as `cells` does, but keeps nothing, so it can cross a record of any length.
#[derive(Clone, Debug)]
pub(crate) struct CsvFramer {
    options: Arc<CsvOptions>,
    terminator: Terminator,
    state: State,
}

impl CsvFramer {
    pub(crate) fn new(options: Arc<CsvOptions>, terminator: Terminator) -> Self {
        Self { options, terminator, state: State::RecordStart }
    }

    pub(crate) fn scan(&mut self, bytes: &[u8], mut at: usize, last: bool) -> Scan {
        // Stop where a separator, a terminator or an escape could be cut off.
        let look_ahead = self.options.dialect.separator.len().max(self.terminator.longest()).max(2) - 1;
        let decidable = if last { bytes.len() } else { bytes.len().saturating_sub(look_ahead) };
        while at < decidable {
            if self.state != State::Quoted
                && let Some(length) = self.terminator.length_at(&bytes[at..])
            {
                self.state = State::RecordStart;
                return Scan::Cut { end: at, next: at + length };
            }
            let (state, length) = self.step(&bytes[at..]);
            (self.state, at) = (state, at + length);
        }
        Scan::More { resume: at }
    }

    /// The next state, and how many bytes lead to it.
    #[inline(always)]
    fn step(&self, rest: &[u8]) -> (State, usize) {
        let dialect = &self.options.dialect;
        let is_quote = Some(rest[0]) == dialect.quote;
        let state = match self.state {
            State::Quoted if dialect.escaped_at(rest).is_some() => return (State::Quoted, 2),
            State::Quoted if is_quote => State::AfterQuote,
            State::Quoted | State::Comment => self.state,
            State::RecordStart if Some(rest[0]) == dialect.comment => State::Comment,
            _ if dialect.starts_with_separator(rest) => return (State::CellStart, dialect.separator.len()),
            State::RecordStart | State::CellStart if is_quote => State::Quoted,
            State::RecordStart | State::CellStart if dialect.trims_start && rest[0] <= b' ' => State::CellStart,
            State::AfterQuote if is_quote => return (State::Quoted, 0),
            State::AfterQuote | State::AfterSpace if rest[0] <= b' ' => State::AfterSpace,
            State::AfterQuote | State::AfterSpace
                if self.options.stray_quote == Some(StrayQuote::StopAtClosingQuote) =>
            {
                return (State::Quoted, 0);
            }
            _ => State::Unquoted,
        };
        (state, 1)
    }
}
