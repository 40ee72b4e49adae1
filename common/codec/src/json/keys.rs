//! Finds the field for each name in an object, mostly without parsing the name.
//!
//! Records from one writer list their names in one order and spell them one way. So each name remembers which came
//! after it last time, and how that was written up to its value. If the same bytes come again, one comparison stands
//! for the scan of the name, its colon, and the search for its field.

use std::collections::HashMap;

use arrow::datatypes::Fields;

use super::{Scanned, Scanner};

/// The most names outside the schema that an object remembers, and the longest spelling. Others are parsed each time.
const MAX_OTHER_NAMES: usize = 512;
const MAX_SPELLING_BYTES: usize = 128;

/// What a name stands for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Target {
    Field(usize),
    /// It is this field's name in another case, which is no match.
    Lookalike(usize),
    Other,
}

#[derive(Debug)]
struct Key {
    target: Target,
    /// The key that came after it last time.
    next: usize,
    /// The text from the comma or brace before it to its value, both left out. Empty until it is seen.
    spelling: Vec<u8>,
    /// A spelling of up to 16 bytes as two words, and a mask of the bytes that it has. With none they match nothing.
    words: [u64; 2],
    masks: [u64; 2],
}

impl Key {
    fn new(target: Target) -> Self {
        Self { target, next: Keys::START, spelling: Vec::new(), words: [1, 0], masks: [0; 2] }
    }

    #[inline(always)]
    fn starts(&self, text: &[u8]) -> bool {
        let is_word = |at: usize, bytes: &[u8; 8]| u64::from_le_bytes(*bytes) & self.masks[at] == self.words[at];
        matches!(text.as_chunks().0, [first, second, ..] if is_word(0, first) && is_word(1, second))
            || (!self.spelling.is_empty() && text.starts_with(&self.spelling))
    }

    fn spell(&mut self, spelling: &[u8]) {
        self.spelling.clear();
        self.spelling.extend_from_slice(spelling);
        let (mut head, mut mask) = (1, 0);
        if spelling.len() <= 16 {
            head = spelling.iter().rfold(0, |head, &byte| head << 8 | u128::from(byte));
            mask = u128::MAX >> (8 * (16 - spelling.len()));
        }
        [self.words, self.masks] = [head, mask].map(|both| [both as u64, (both >> 64) as u64]);
    }
}

/// A place among an object's names.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cursor {
    previous: usize,
    expected: usize,
}

#[derive(Debug)]
pub(super) struct Keys {
    keys: Vec<Key>,
    by_name: HashMap<String, usize>,
    fields: Fields,
}

impl Keys {
    /// Stands before an object's first name.
    const START: usize = 0;
    /// Stands for every name that is not remembered.
    const FORGOTTEN: usize = 1;

    pub(super) fn new(fields: &Fields) -> Self {
        let (mut keys, mut by_name) = (vec![Key::new(Target::Other), Key::new(Target::Other)], HashMap::new());
        for (index, field) in fields.iter().enumerate() {
            by_name.insert(field.name().clone(), keys.len());
            keys.push(Key::new(Target::Field(index)));
        }
        Self { keys, by_name, fields: fields.clone() }
    }

    #[inline(always)]
    pub(super) fn start(&self) -> Cursor {
        Cursor { previous: Self::START, expected: self.keys[Self::START].next }
    }

    /// Reads a name and its colon.
    #[inline(always)]
    pub(super) fn read(&mut self, cursor: &mut Cursor, scanner: &mut Scanner, scratch: &mut String) -> Scanned<Target> {
        let (mut found, mut key) = (cursor.expected, &self.keys[cursor.expected]);
        if key.starts(scanner.rest()) {
            scanner.advance(key.spelling.len());
        } else {
            let previous = cursor.previous;
            found = scanner.aside(|scanner| self.learn(previous, scanner, scratch))?;
            key = &self.keys[found];
        }
        *cursor = Cursor { previous: found, expected: key.next };
        Ok(key.target)
    }

    #[inline(never)]
    fn learn(&mut self, previous: usize, scanner: &mut Scanner, scratch: &mut String) -> Scanned<usize> {
        let start = scanner.position();
        let name = scanner.name()?.text(scratch);
        scanner.advance(usize::from(scanner.rest().starts_with(b" ")));
        let spelling = scanner.since(start).as_bytes();
        let is_short = spelling.len() <= MAX_SPELLING_BYTES;
        let key = match self.by_name.get(name) {
            Some(&key) => key,
            None if is_short && self.keys.len() < self.fields.len() + MAX_OTHER_NAMES => {
                let lookalike = self.fields.iter().position(|field| field.name().eq_ignore_ascii_case(name));
                self.by_name.insert(name.to_owned(), self.keys.len());
                self.keys.push(Key::new(lookalike.map_or(Target::Other, Target::Lookalike)));
                self.keys.len() - 1
            }
            None => return Ok(Self::FORGOTTEN),
        };
        if is_short {
            self.keys[key].spell(spelling);
        }
        self.keys[previous].next = key;
        Ok(key)
    }
}
