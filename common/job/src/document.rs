//! The text of a job file, and the way from a byte of it to a line.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};
use tidewheel_error::{Error, Result};

use crate::Place;
use crate::variables::Substitution;

/// The largest job file.
pub const MAX_JOB_FILE_BYTES: usize = 1 << 20;

/// How many characters of a long line are quoted on each side of a mistake.
const QUOTED_CHARS: usize = 100;

/// A job file as it was written, with `\n` for every line ending.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Document {
    file: String,
    pub(crate) text: String,
    line_starts: Vec<usize>,
}

impl Document {
    pub(crate) fn new(file: String, text: String) -> Self {
        let line_starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        Self { file, text, line_starts }
    }

    pub(crate) fn load(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_JOB_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| Error::refused(format_args!("cannot read the job file {}: {error}", path.display())))?;
        Self::decode(path, &bytes)
    }

    pub(crate) fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        let file = path.display().to_string();
        if bytes.len() > MAX_JOB_FILE_BYTES {
            return Err(Error::refused(format_args!(
                "{file}: the job file is over the limit of 1 MB; put long lists of values in a file, under [tables]"
            )));
        }
        let decoded = match bytes {
            [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
            [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
            [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
            [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
            _ => std::str::from_utf8(bytes)
                .map(str::to_owned)
                .map_err(|error| String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned()),
        };
        let clean = |text: &str| text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        match decoded {
            Ok(text) => Ok(Self::new(file, clean(&text))),
            Err(valid) => {
                let document = Self::new(file, clean(&valid));
                Err(document.place(document.text.len()).error("this is not UTF-8 text; save the job file as UTF-8"))
            }
        }
    }

    pub(crate) fn place(&self, offset: usize) -> Place {
        let offset = self.text.floor_char_boundary(offset);
        let line = self.line_starts.partition_point(|&start| start <= offset);
        let start = self.line_starts.get(line.wrapping_sub(1)).copied().unwrap_or(0);
        let (before, after) = (self.text.get(start..offset).unwrap_or_default(), &self.text[offset..]);
        let shown = |c: char| if c.is_control() { ' ' } else { c };
        let mut left: Vec<char> = before.chars().rev().take(QUOTED_CHARS).map(shown).collect();
        left.reverse();
        let right = after.chars().take(QUOTED_CHARS).take_while(|&c| c != '\n').map(shown);
        let quoted: String = left.iter().copied().chain(right).collect();
        let margin = " ".repeat(line.to_string().len());
        Place {
            label: format!("{}:{line}:{}", self.file, before.chars().count() + 1),
            quote: format!("\n  line {line} | {quoted}\n       {margin} | {}^", " ".repeat(left.len())),
        }
    }
}

/// The text, or on failure the part of it before the fault.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().map(|&pair| unit(pair))) {
        match decoded {
            Ok(c) => text.push(c),
            Err(_) => return Err(text),
        }
    }
    if rest.is_empty() { Ok(text) } else { Err(text) }
}

/// How a string's value came from the document.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Written {
    /// The TOML string, quotes included.
    pub(crate) span: Range<usize>,
    pub(crate) substitutions: Vec<Substitution>,
}

impl Written {
    /// The byte of the document that gave this byte of the value.
    pub(crate) fn locate(&self, document: &Document, offset: usize) -> usize {
        let target = Substitution::undo(&self.substitutions, offset);
        let raw = document.text.get(self.span.clone()).unwrap_or_default();
        let quotes = if raw.starts_with("'''") || raw.starts_with("\"\"\"") { 3 } else { 1 };
        let has_escapes = raw.starts_with('"');
        let mut rest = raw.get(quotes..raw.len().saturating_sub(quotes)).unwrap_or_default();
        rest = rest.strip_prefix('\n').unwrap_or(rest);
        let mut produced = 0;
        while let Some(c) = rest.chars().next() {
            let (read, made) = if has_escapes && c == '\\' { escape(rest) } else { (c.len_utf8(), c.len_utf8()) };
            if produced + made > target {
                break;
            }
            produced += made;
            rest = rest.get(read..).unwrap_or_default();
        }
        self.span.end.saturating_sub(quotes + rest.len())
    }
}

/// The length of the TOML escape at the start of `text`, and the length of what it stands for.
fn escape(text: &str) -> (usize, usize) {
    let digits = match text.as_bytes().get(1) {
        Some(b'x') => 2,
        Some(b'u') => 4,
        Some(b'U') => 8,
        Some(c) if c.is_ascii_whitespace() => return (text.len() - text[1..].trim_ascii_start().len(), 0),
        _ => return (2, 1),
    };
    let code = text.get(2..2 + digits).and_then(|hex| u32::from_str_radix(hex, 16).ok());
    (2 + digits, code.and_then(char::from_u32).map_or(1, char::len_utf8))
}
