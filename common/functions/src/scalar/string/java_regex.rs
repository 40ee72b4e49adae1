//! Java's regular expressions, translated for the `regex` crate, or for `fancy-regex` where they need backtracking.

use std::ops::Range;

use tidewheel_error::{Error, Result};

use super::regex_syntax::Translation;
use crate::errors::{failure, quoted};

/// The most steps that one backtracking search may take.
const MAX_BACKTRACKS: usize = 1_000_000;

const LINE_ENDS: [char; 5] = ['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}'];

/// A compiled expression.
pub(super) struct JavaRegex {
    pattern: String,
    /// For text that is one line, in which anchors need no lookaround.
    one_line: Engine,
    /// For other text, if the pattern has such anchors.
    many_lines: Option<Engine>,
}

enum Engine {
    Linear(regex::Regex),
    Backtracking(fancy_regex::Regex),
}

/// Where a match and its groups are. Reused from row to row.
#[derive(Default)]
pub(super) struct Groups {
    ranges: Vec<Option<Range<usize>>>,
}

impl Groups {
    pub fn range(&self, group: usize) -> Option<Range<usize>> {
        self.ranges.get(group)?.clone()
    }
}

impl JavaRegex {
    pub fn new(pattern: &str) -> Result<Self> {
        let invalid = |why: &dyn std::fmt::Display| {
            let message = format!("{} is not a valid regular expression: {why}", quoted(pattern));
            failure("INVALID_PARAMETER_VALUE.PATTERN", format_args!("{message}. In SQL text, double each backslash"))
        };
        let compile = |translation: &Translation| match regex::Regex::new(&translation.out) {
            Ok(regex) if !translation.possessive => Ok(Engine::Linear(regex)),
            _ => {
                let built = fancy_regex::RegexBuilder::new(&translation.out).backtrack_limit(MAX_BACKTRACKS).build();
                built.map(Engine::Backtracking).map_err(|error| invalid(&error))
            }
        };
        let [one_line, many_lines] =
            [false, true].map(|lines| Translation::of(pattern, lines).map_err(|why| invalid(&why)));
        let (one_line, many_lines) = (one_line?, many_lines?);
        let many_lines = (many_lines.out != one_line.out).then(|| compile(&many_lines)).transpose()?;
        Ok(Self { pattern: pattern.to_owned(), one_line: compile(&one_line)?, many_lines })
    }

    /// The number of groups, not counting the whole match.
    pub fn group_count(&self) -> usize {
        match &self.one_line {
            Engine::Linear(regex) => regex.captures_len() - 1,
            Engine::Backtracking(regex) => regex.captures_len() - 1,
        }
    }

    pub fn group_named(&self, name: &str) -> Option<usize> {
        match &self.one_line {
            Engine::Linear(regex) => regex.capture_names().position(|known| known == Some(name)),
            Engine::Backtracking(regex) => regex.capture_names().position(|known| known == Some(name)),
        }
    }

    fn engine(&self, text: &str) -> &Engine {
        self.many_lines.as_ref().filter(|_| text.is_empty() || text.contains(LINE_ENDS)).unwrap_or(&self.one_line)
    }

    pub fn is_match(&self, text: &str) -> Result<bool> {
        match self.engine(text) {
            Engine::Linear(regex) => Ok(regex.is_match(text)),
            Engine::Backtracking(regex) => regex.is_match(text).map_err(|error| self.gave_up(&error)),
        }
    }

    /// Calls `visit` with each match, until it returns false. Groups are found only if asked for.
    pub fn for_each(
        &self,
        text: &str,
        mut groups: Option<&mut Groups>,
        visit: &mut dyn FnMut(Range<usize>, &Groups) -> Result<bool>,
    ) -> Result<()> {
        let (engine, none) = (self.engine(text), Groups::default());
        let (mut from, mut locations) = (0, None);
        while from <= text.len() {
            let found = match (engine, groups.as_deref_mut()) {
                (Engine::Linear(regex), None) => regex.find_at(text, from).map(|found| found.range()),
                (Engine::Linear(regex), Some(groups)) => {
                    let locations = locations.get_or_insert_with(|| regex.capture_locations());
                    let found = regex.captures_read_at(locations, text, from).map(|found| found.range());
                    groups.ranges.clear();
                    groups
                        .ranges
                        .extend((0..locations.len()).map(|group| locations.get(group).map(|(start, end)| start..end)));
                    found
                }
                (Engine::Backtracking(regex), groups) => {
                    let captures = regex.captures_from_pos(text, from).map_err(|error| self.gave_up(&error))?;
                    if let (Some(groups), Some(captures)) = (groups, &captures) {
                        groups.ranges = captures.iter().map(|group| Some(group?.range())).collect();
                    }
                    captures.and_then(|captures| Some(captures.get(0)?.range()))
                }
            };
            let Some(found) = found else { break };
            // Unlike Rust's iterators, Java's find an empty match straight after one that is not.
            let step = if found.is_empty() { text[found.end..].chars().next().map_or(1, char::len_utf8) } else { 0 };
            from = found.end + step;
            if !visit(found, groups.as_deref().unwrap_or(&none))? {
                break;
            }
        }
        Ok(())
    }

    fn gave_up(&self, error: &fancy_regex::Error) -> Error {
        let advice = "Simplify it, or remove its lookaround and backreferences";
        failure("REGEX_TOO_COSTLY", format_args!("matching {} gave up: {error}. {advice}", quoted(&self.pattern)))
    }
}

/// The only text that a pattern matches, if it plainly matches only one.
pub(super) fn as_literal(pattern: &str) -> Option<String> {
    if let [b'[', only, b']'] = pattern.as_bytes() {
        return (!b"^[]\\".contains(only)).then(|| char::from(*only).to_string());
    }
    let mut chars = pattern.chars();
    let mut literal = String::new();
    while let Some(c) = chars.next() {
        literal.push(match c {
            '\\' => chars
                .next()
                .and_then(|c| if c == 't' { Some('\t') } else { Some(c).filter(char::is_ascii_punctuation) })?,
            _ if ".$|()[]{}^?*+".contains(c) => return None,
            _ => c,
        });
    }
    Some(literal)
}
