//! Splitting strings. The pieces share their bytes with the input.

use std::ops::Range;

use arrow::array::{ArrayRef, AsArray, NullBufferBuilder};
use memchr::memmem::Finder;
use tidewheel_error::Result;

use super::java_regex::{JavaRegex, as_literal};
use crate::lists::Bounds;
use crate::operators::{Locate, position_from_one};
use crate::registry::Table;
use crate::rows::Args;
use crate::scalar::collection::map::make_map;
use crate::scalar::prepared::Prepared;
use crate::types::{self, INT, STRING};
use crate::views::Parts;
use crate::{Binding, Expr, literal};

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("split", |b| {
        let b = b.defaults(3, &[literal::int(-1)])?.takes(&[STRING, STRING, INT])?;
        let separator = Prepared::new(&b, 1, Separator::regex)?;
        b.strict(types::list_of(STRING), move |args: &Args<'_>| {
            let mut separator = separator.cache();
            args.each_parts(|row, cutter| {
                separator.get(row)?.split(cutter.text, row.long(2), |piece| {
                    cutter.cut(piece);
                    true
                })
            })
        })
    }),
    ("split_part", |b| {
        let b = b.takes(&[STRING, STRING, INT])?;
        let separator = Prepared::new(&b, 1, |text| Ok(Separator::literal(text)))?;
        b.strict(STRING, move |args: &Args<'_>| {
            let mut separator = separator.cache();
            args.each_part(|row, text| {
                Ok(separator.get(row)?.piece(text, row.long(2), false, position_from_one)?.or(Some(0..0)))
            })
        })
    }),
    ("str_to_map", |b| {
        let b = b.defaults(3, &[literal::string(","), literal::string(":")])?.takes(&[STRING, STRING, STRING])?;
        let separators = [Prepared::new(&b, 1, Separator::regex)?, Prepared::new(&b, 2, Separator::regex)?];
        b.strict(types::map_of(STRING, STRING), move |args: &Args<'_>| str_to_map(args, &separators))
    }),
];

/// An element of an array that `split` makes with a constant pattern: that piece alone is found, and no array is built.
pub(crate) fn element_of_split(b: &Binding<'_>, fails: bool, locate: Locate) -> Result<Option<Expr>> {
    let Some(split) = b.arguments[0].as_call().filter(|call| call.name == "split") else { return Ok(None) };
    let name = format!("{}_of_split", b.name);
    let fused = Binding { name: &name, arguments: [&split.arguments[..], &b.arguments[1..]].concat(), ..*b };
    let (Some(pattern), Some(..=0), Some(index)) =
        (fused.literal_text(1), fused.literal_integer(2), fused.literal_integer(3))
    else {
        return Ok(None);
    };
    let separator = Separator::regex(pattern)?;
    // Counting from the start needs the number of pieces only if there are too few.
    let from_start = locate(index, usize::MAX, false).ok().flatten().filter(|_| index >= 0);
    let element = move |args: &Args<'_>| {
        args.each_part(|_, text| match from_start {
            Some(position) if let (piece @ Some(_), _) = separator.nth(text, position)? => Ok(piece),
            _ => separator.piece(text, index, fails, locate),
        })
    };
    fused.strict(STRING, element).map(Some)
}

enum Separator {
    Byte(u8),
    Text(Box<Finder<'static>>),
    Regex(Box<JavaRegex>),
    /// The empty pattern, which parts every character.
    Nothing,
    /// The empty text, which `split_part` finds nowhere.
    Absent,
}

impl Separator {
    fn regex(pattern: &str) -> Result<Self> {
        Ok(match as_literal(pattern) {
            Some(text) if text.is_empty() => Self::Nothing,
            Some(text) => Self::literal(&text),
            None => Self::Regex(JavaRegex::new(pattern)?.into()),
        })
    }

    fn literal(text: &str) -> Self {
        match text.as_bytes() {
            [] => Self::Absent,
            [byte] => Self::Byte(*byte),
            bytes => Self::Text(Finder::new(bytes).into_owned().into()),
        }
    }

    /// Calls `visit` with each piece until it returns false. If `limit` is positive, there are at most that many.
    #[inline]
    fn split(&self, text: &str, limit: i64, mut visit: impl FnMut(Range<usize>) -> bool) -> Result<()> {
        let (mut start, mut cuts_left, mut wanted) = (0, if limit > 0 { limit - 1 } else { i64::MAX }, true);
        let mut cut = |separator: Range<usize>| {
            if cuts_left == 0 {
                return false;
            }
            wanted = visit(start..separator.start);
            (start, cuts_left) = (separator.end, cuts_left - 1);
            wanted
        };
        match self {
            Self::Byte(byte) if text.len() <= u64::BITS as usize => {
                let mut found = positions_of(*byte, text.as_bytes());
                while found != 0 && cut(found.trailing_zeros() as usize..found.trailing_zeros() as usize + 1) {
                    found &= found - 1;
                }
            }
            Self::Byte(byte) => _ = memchr::memchr_iter(*byte, text.as_bytes()).all(|at| cut(at..at + 1)),
            Self::Text(finder) => _ = finder.find_iter(text.as_bytes()).all(|at| cut(at..at + finder.needle().len())),
            // An empty match at the very start makes no piece.
            Self::Regex(regex) => regex.for_each(text, None, &mut |found, _| Ok(found.end == 0 || cut(found)))?,
            Self::Nothing => _ = text.char_indices().skip(1).all(|(at, _)| cut(at..at)),
            Self::Absent => {}
        }
        if wanted {
            visit(start..text.len());
        }
        Ok(())
    }

    /// The piece at an index, as `locate` reads it.
    fn piece(&self, text: &str, index: i64, fails: bool, locate: Locate) -> Result<Option<Range<usize>>> {
        let (_, count) = self.nth(text, usize::MAX)?;
        locate(index, count, fails)?.map_or(Ok(None), |position| Ok(self.nth(text, position)?.0))
    }

    /// The piece at a position from 0, and how many came before it or the end.
    #[inline]
    fn nth(&self, text: &str, position: usize) -> Result<(Option<Range<usize>>, usize)> {
        let (mut found, mut count) = (None, 0);
        self.split(text, -1, |piece| {
            found = (count == position).then_some(piece);
            count += 1;
            found.is_none()
        })?;
        Ok((found, count))
    }
}

/// A bit for each of at most 64 bytes, set where it is `wanted`. Pieces of short text are themselves so short that one
/// pass over it, eight bytes at a time, beats a call of `memchr` for each.
#[inline]
fn positions_of(wanted: u8, bytes: &[u8]) -> u64 {
    const LOW_BITS: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    let in_word = |word: &[u8; 8]| {
        let differences = u64::from_le_bytes(*word) ^ u64::from_le_bytes([wanted; 8]);
        let zero_bytes = !(((differences & LOW_BITS) + LOW_BITS) | differences | LOW_BITS) >> 7;
        // The product gathers each byte's lowest bit in the top byte.
        zero_bytes.wrapping_mul(0x0102_0408_1020_4080) >> 56
    };
    match bytes.last_chunk() {
        Some(last) => {
            bytes.as_chunks().0.iter().rfold(0, |bits, word| bits << 8 | in_word(word))
                | in_word(last) << (bytes.len() - 8)
        }
        None => bytes.iter().rfold(0, |bits, &byte| bits << 1 | u64::from(byte == wanted)),
    }
}

fn str_to_map(args: &Args<'_>, separators: &[Prepared<Separator>; 2]) -> Result<ArrayRef> {
    let (mut between, mut within) = (separators[0].cache(), separators[1].cache());
    let source = args.inner(0).as_string_view();
    let (mut keys, mut values) = (Parts::new(source, args.rows), Parts::new(source, args.rows));
    let (mut has_value, mut bounds, mut entries) = (NullBufferBuilder::new(0), Bounds::new(args.rows), Vec::new());
    args.visit(|row| {
        let Some(row) = row else { return bounds.close(has_value.len(), false) };
        between.get(row)?.split(row.text(0), -1, |entry| {
            entries.push(entry);
            true
        })?;
        for entry in entries.drain(..) {
            let mut halves = [None, None];
            within.get(row)?.split(&row.text(0)[entry.clone()], 2, |half| {
                halves[usize::from(halves[0].is_some())] = Some(entry.start + half.start..entry.start + half.end);
                true
            })?;
            let [key, value] = halves;
            has_value.append(value.is_some());
            keys.cutter(row.at(0)).cut(key.unwrap_or(0..0));
            values.cutter(row.at(0)).cut(value.unwrap_or(0..0));
        }
        bounds.close(has_value.len(), true)
    })?;
    let (offsets, nulls) = bounds.finish();
    make_map(offsets, keys.finish(NullBufferBuilder::new(0)), values.finish(has_value), nulls)
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_byte_splits_text_of_any_length_as_the_standard_library_does() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..2000 {
            let length = random.random_range(0..70);
            let text: String = (0..length).map(|_| [',', '-', 'a', '¬', '\0'].choose(&mut random).unwrap()).collect();
            let mut pieces = Vec::new();
            let collect = |piece| {
                pieces.push(&text[piece]);
                true
            };
            Separator::literal(",").split(&text, -1, collect).unwrap();
            assert_eq!(pieces, text.split(',').collect::<Vec<_>>());
        }
    }
}
