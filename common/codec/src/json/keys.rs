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
    /// The first 16 bytes of the spelling, and a mask of those that there are. With no spelling they match nothing.
    head: u128,
    mask: u128,
}

impl Key {
    fn new(target: Target) -> Self {
        Self { target, next: Keys::START, spelling: Vec::new(), head: 1, mask: 0 }
    }

    #[inline(always)]
    fn starts(&self, text: &[u8]) -> bool {
        match text.first_chunk() {
            Some(head) if self.spelling.len() <= 16 => u128::from_le_bytes(*head) & self.mask == self.head,
            _ => !self.spelling.is_empty() && text.starts_with(&self.spelling),
        }
    }

    fn spell(&mut self, spelling: &[u8]) {
        self.spelling.clear();
        self.spelling.extend_from_slice(spelling);
        let known = spelling.len().min(16);
        let mut head = [0; 16];
        head[..known].copy_from_slice(&spelling[..known]);
        (self.head, self.mask) = (u128::from_le_bytes(head), u128::MAX >> (8 * (16 - known)));
    }
}

#[derive(Debug)]
pub(super) struct Keys {
    keys: Vec<Key>,
    by_name: HashMap<String, usize>,
    fields: Fields,
}

impl Keys {
    /// Stands before an object's first name.
    pub(super) const START: usize = 0;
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

    /// Reads the name after the key `previous`, and its colon. Moves `previous` on to it.
    #[inline(always)]
    pub(super) fn read(
        &mut self,
        previous: &mut usize,
        scanner: &mut Scanner,
        scratch: &mut String,
    ) -> Scanned<Target> {
        let expected = self.keys[*previous].next;
        let key = &self.keys[expected];
        if key.starts(scanner.rest()) {
            scanner.advance(key.spelling.len());
            *previous = expected;
            return Ok(key.target);
        }
        *previous = self.learn(*previous, scanner, scratch)?;
        Ok(self.keys[*previous].target)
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
