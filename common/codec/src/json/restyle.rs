//! Other ways to lay out JSON that has been written compactly.

use std::ops::Range;

use super::escape::write_code_unit;

/// Puts the members that `out` ends with in the order of their keys, which Java compares as UTF-16.
pub(super) fn sort_members(mut spans: Vec<Range<usize>>, out: &mut [u8]) {
    let Some(start) = spans.first().map(|first| first.start) else { return };
    spans.sort_by_cached_key(|span| {
        let key = serde_json::Deserializer::from_slice(&out[span.clone()]).into_iter::<String>().next();
        key.and_then(Result::ok).unwrap_or_default().encode_utf16().collect::<Vec<_>>()
    });
    let sorted: Vec<u8> = spans.into_iter().flat_map(|span| &out[span]).copied().collect();
    out[start..].copy_from_slice(&sorted);
}

/// Indents objects, with a member to a line. Arrays stay on the line that they start on.
pub(super) fn indent(compact: &[u8], out: &mut Vec<u8>) {
    let new_line = |objects: usize, out: &mut Vec<u8>| {
        out.push(b'\n');
        out.resize(out.len() + 2 * objects, b' ');
    };
    let (mut open, mut objects, mut at) = (Vec::new(), 0, 0);
    while let Some(&byte) = compact.get(at) {
        let mut end = at + 1;
        match (byte, compact.get(end)) {
            (b'"', _) => {
                while let Some(&inner) = compact.get(end) {
                    end += if inner == b'\\' { 2 } else { 1 };
                    if inner == b'"' {
                        break;
                    }
                }
                out.extend_from_slice(&compact[at..end]);
            }
            (b'{', Some(&close @ b'}')) | (b'[', Some(&close @ b']')) => {
                out.extend_from_slice(&[byte, b' ', close]);
                end += 1;
            }
            (b'{' | b'[' | b',', _) => {
                open.extend((byte != b',').then_some(byte));
                objects += usize::from(byte == b'{');
                out.push(byte);
                if open.last() == Some(&b'{') { new_line(objects, out) } else { out.push(b' ') }
            }
            (b'}' | b']', _) => {
                open.pop();
                objects -= usize::from(byte == b'}');
                if byte == b'}' {
                    new_line(objects, out)
                } else {
                    out.push(b' ')
                }
                out.push(byte);
            }
            (b':', _) => out.extend_from_slice(b" : "),
            _ => out.push(byte),
        }
        at = end;
    }
}

/// Turns each character from `least` up into escapes, in the JSON that `out` holds from `start` on.
pub(super) fn escape_from(least: char, start: usize, out: &mut Vec<u8>) {
    let first_byte = least.encode_utf8(&mut [0; 4]).as_bytes()[0];
    if out[start..].iter().all(|&byte| byte < first_byte) {
        return;
    }
    for character in String::from_utf8_lossy(&out.split_off(start)).chars() {
        if character < least {
            out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        } else {
            character.encode_utf16(&mut [0; 2]).iter().for_each(|&unit| write_code_unit(unit, out));
        }
    }
}
