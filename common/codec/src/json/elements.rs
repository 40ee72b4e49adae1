//! Cuts a JSON array that is too long to be one record into its elements.

use crate::input::Scan;

/// Follows brackets and strings, and leaves all other syntax to the parser.
#[derive(Clone, Debug, Default)]
pub(crate) struct ElementFramer {
    /// The brackets that are open inside the current element.
    depth: usize,
    /// The quote that opened the current string.
    quote: Option<u8>,
    after_backslash: bool,
}

impl ElementFramer {
    pub(crate) fn scan(&mut self, bytes: &[u8], from: usize) -> Scan {
        for (at, &byte) in bytes.iter().enumerate().skip(from) {
            match (self.quote, byte) {
                _ if self.after_backslash => self.after_backslash = false,
                (Some(_), b'\\') => self.after_backslash = true,
                (Some(quote), _) if byte == quote => self.quote = None,
                (None, b'"' | b'\'') => self.quote = Some(byte),
                (None, b',' | b']') if self.depth == 0 => return Scan::Cut { end: at, next: at + 1 },
                (None, b'{' | b'[') => self.depth += 1,
                (None, b'}' | b']') => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
        }
        Scan::More { resume: bytes.len() }
    }
}
