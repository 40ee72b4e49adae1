//! `${NAME}`: values from the environment, and keeping them out of sight.

use std::fmt::{self, Debug};

use serde::{Deserialize, Serialize};

/// A shorter value is hidden only where it stands alone between quotes: as part of any text, it would
/// garble every message and be easy to guess from the damage.
const SHORTEST_HIDDEN_ANYWHERE: usize = 4;

/// The values that a job took from the environment. Any of them may be a secret.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Secrets {
    /// Each form in which a value may show, longest first, with the variable's name.
    forms: Vec<(String, String)>,
}

impl Secrets {
    /// Hides `value` behind `${name}`: as it is, as messages may quote it, and in either letter case.
    pub fn add(&mut self, name: &str, value: &str) {
        let quoted = [format!("{value:?}"), serde_json::json!(value).to_string()];
        let escaped = quoted.iter().map(|quoted| quoted[1..quoted.len() - 1].to_owned());
        let lines = value.lines().map(|line| line.trim().to_owned());
        let plain = [value.to_owned(), value.to_lowercase(), value.to_uppercase(), value.escape_debug().to_string()];
        for form in plain.into_iter().chain(escaped).chain(lines) {
            if !form.is_empty() && self.forms.iter().all(|(known, _)| *known != form) {
                self.forms.push((form, name.to_owned()));
            }
        }
        self.forms.sort_by_key(|(form, _)| std::cmp::Reverse(form.len()));
    }

    /// The text with each secret replaced by its `${NAME}`.
    pub fn redact(&self, text: &str) -> String {
        let is_quote = |c: char| matches!(c, '`' | '\'' | '"');
        let mut result = String::with_capacity(text.len());
        let mut rest = text;
        while let Some(c) = rest.chars().next() {
            let found = self.forms.iter().find_map(|(form, name)| {
                // A placeholder is passed over whole, so that redacting twice changes nothing.
                let placeholder =
                    rest.strip_prefix("${").and_then(|r| r.strip_prefix(name.as_str())?.strip_prefix('}'));
                let after = placeholder.or_else(|| {
                    rest.strip_prefix(form.as_str()).filter(|after| {
                        form.len() >= SHORTEST_HIDDEN_ANYWHERE
                            || result.ends_with(is_quote) && after.starts_with(is_quote)
                    })
                });
                Some((name, after?))
            });
            if let Some((name, after)) = found {
                result.extend(["${", name, "}"]);
                rest = after;
            } else {
                result.push(c);
                rest = &rest[c.len_utf8()..];
            }
        }
        result
    }
}

impl Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secrets").finish_non_exhaustive()
    }
}

/// One stretch of a string that was replaced.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Substitution {
    /// Where it starts in the string as written.
    at: usize,
    written: usize,
    replaced: usize,
}

impl Substitution {
    /// The position in the string as written of a position in the resolved one.
    pub(crate) fn undo(substitutions: &[Self], mut offset: usize) -> usize {
        for substitution in substitutions {
            if offset < substitution.at + substitution.replaced {
                return offset.min(substitution.at);
            }
            offset = offset - substitution.replaced + substitution.written;
        }
        offset
    }
}

/// Resolves `${NAME}` and `${NAME:-default}`; `$${` stands for `${`. A value is not searched for more variables.
/// The error is the name of a variable that is not set.
pub(crate) fn resolve(
    text: &str,
    environment: &dyn Fn(&str) -> Option<String>,
    secrets: &mut Secrets,
) -> Result<(String, Vec<Substitution>), String> {
    let (mut result, mut substitutions) = (String::new(), Vec::new());
    let mut done = 0;
    while let Some(at) = text[done..].find('$').map(|found| done + found) {
        result.push_str(&text[done..at]);
        let (written, value) = if text[at..].starts_with("$${") {
            (3, "${".to_owned())
        } else if let Some((written, name, default)) = reference(&text[at..]) {
            let value = environment(name).filter(|value| !value.is_empty() || default.is_none());
            value.iter().for_each(|value| secrets.add(name, value));
            (written, value.or(default.map(str::to_owned)).ok_or(name)?)
        } else {
            (1, "$".to_owned())
        };
        if written > 1 {
            substitutions.push(Substitution { at, written, replaced: value.len() });
        }
        result.push_str(&value);
        done = at + written;
    }
    result.push_str(&text[done..]);
    Ok((result, substitutions))
}

/// The length, name and default of the reference that `text` starts with.
fn reference(text: &str) -> Option<(usize, &str, Option<&str>)> {
    let inside = text.strip_prefix("${").filter(|inside| !inside.starts_with(|c: char| c.is_ascii_digit()))?;
    let (name, rest) = inside.split_at(inside.find(|c: char| !c.is_ascii_alphanumeric() && c != '_')?);
    if name.is_empty() {
        None
    } else if rest.starts_with('}') {
        Some((name.len() + 3, name, None))
    } else {
        let rest = rest.strip_prefix(":-")?;
        let end = rest.find(['}', '{']).filter(|&end| rest[end..].starts_with('}'))?;
        Some((name.len() + end + 5, name, Some(&rest[..end])))
    }
}
