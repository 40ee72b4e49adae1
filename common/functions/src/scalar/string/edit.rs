//! Functions that make new strings from old ones.

use arrow::array::{Array, AsArray};
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use super::search::{char_range, sub_bytes, substring_range};
use super::{byte_offset, length, string_or_binary};
use crate::binding::MANY;
use crate::errors::{ansi_failure, or_null, refusal};
use crate::limits::check_value_bytes;
use crate::registry::Table;
use crate::rows::{Args, Row};
use crate::scalar::collection::array;
use crate::types::{self, BINARY, INT, STRING};
use crate::{Binding, Expr, lists, literal};

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("upper ucase", |b| change_case(b.named("upper"), str::make_ascii_uppercase, str::to_uppercase)),
    ("lower lcase", |b| change_case(b.named("lower"), str::make_ascii_lowercase, str::to_lowercase)),
    ("initcap", |b| b.takes(&[STRING])?.map_text(|row, out| capitalize_words(row.text(0), out))),
    ("concat ||", |b| concat(b.named("concat"))),
    ("concat_ws", concat_ws),
    ("elt", elt),
    ("reverse", |b| match b.data_type(0) {
        DataType::List(_) => array::reverse(b),
        BINARY => b.takes(&[BINARY])?.try_bytes(|row, out| {
            out.extend(row.bytes(0).iter().rev());
            Ok(true)
        }),
        _ => b.takes(&[STRING])?.map_text(|row, out| out.extend(row.text(0).chars().rev())),
    }),
    ("repeat", |b| b.takes(&[STRING, INT])?.try_text(|row, out| repeat(row.text(0), row.long(1), out).map(|()| true))),
    ("space", |b| b.takes(&[INT])?.try_text(|row, out| repeat(" ", row.long(0), out).map(|()| true))),
    ("lpad", |b| pad(b, true)),
    ("rpad", |b| pad(b, false)),
    ("replace", |b| b.defaults(3, &[literal::string("")])?.takes(&[STRING, STRING, STRING])?.try_text(replace)),
    ("overlay", overlay),
    ("mask", mask),
];

fn change_case(b: Binding<'_>, ascii: fn(&mut str), unicode: fn(&str) -> String) -> Result<Expr> {
    b.takes(&[STRING])?.map_text(move |row, out| match row.text(0) {
        text if text.is_ascii() => {
            out.push_str(text);
            ascii(out);
        }
        text => *out = unicode(text),
    })
}

/// Only a space starts a new word.
fn capitalize_words(text: &str, out: &mut String) {
    for word in text.split_inclusive(' ') {
        let start = out.len();
        if word.is_ascii() {
            out.push_str(word);
            out[start..].make_ascii_lowercase();
            out[start..=start].make_ascii_uppercase();
            continue;
        }
        let Some(first) = word.chars().next() else { continue };
        match first {
            // The digraphs have a title case of their own.
            'Ǆ'..='ǌ' => out.push(['ǅ', 'ǈ', 'ǋ'][(first as usize - 'Ǆ' as usize) / 3]),
            _ => {
                let mut upper = first.to_uppercase();
                out.extend(upper.next().into_iter().chain(upper.flat_map(char::to_lowercase)));
            }
        }
        out.extend(word.to_lowercase().chars().skip(first.to_lowercase().len()));
    }
}

fn concat(b: Binding<'_>) -> Result<Expr> {
    if b.arguments.iter().any(|argument| matches!(argument.data_type(), DataType::List(_))) {
        return array::concat(b);
    }
    let parameters = vec![string_or_binary(&b, b.count()); b.count()];
    let b = b.takes(&parameters)?;
    if parameters.contains(&BINARY) {
        return b.try_bytes(|row, out| {
            (0..row.count()).for_each(|argument| out.extend_from_slice(row.bytes(argument)));
            Ok(true)
        });
    }
    b.map_text(|row, out| out.extend((0..row.count()).map(|argument| row.text(argument))))
}

/// Joins strings and arrays of strings, leaving out nulls.
fn concat_ws(mut b: Binding<'_>) -> Result<Expr> {
    b.arity(1, MANY)?;
    for position in 0..b.count() {
        let is_array = position > 0 && matches!(b.data_type(position), DataType::List(_));
        b.coerce(position, &if is_array { types::list_of(STRING) } else { STRING })?;
    }
    b.eager(STRING, |args: &Args<'_>| {
        let arrays: Vec<_> = args
            .values
            .iter()
            .map(|value| Some(value.inner().as_list_opt::<i32>()?.values().as_string_view()))
            .collect();
        args.requiring(&[0]).each_text(|row, out| {
            let mut separator = "";
            let mut append = |text: &str| {
                out.extend([std::mem::replace(&mut separator, row.text(0)), text]);
                check_value_bytes(out.len())
            };
            for argument in (1..row.count()).filter(|&argument| !row.is_null(argument)) {
                match arrays[argument] {
                    Some(items) => row
                        .range(argument)
                        .filter(|&at| items.is_valid(at))
                        .try_for_each(|at| append(items.value(at)))?,
                    None => append(row.text(argument))?,
                }
            }
            Ok(true)
        })
    })
}

fn elt(mut b: Binding<'_>) -> Result<Expr> {
    b.arity(2, MANY)?;
    let data_type = if (1..b.count()).all(|position| b.data_type(position) == BINARY) { BINARY } else { STRING };
    b.coerce(0, &INT)?;
    (1..b.count()).try_for_each(|position| b.coerce(position, &data_type))?;
    let fails = b.fails();
    b.eager(data_type, move |args: &Args<'_>| {
        let (values, starts) =
            lists::pool(&args.values[1..].iter().map(|value| value.inner().clone()).collect::<Vec<_>>())?;
        args.requiring(&[0]).each_pick(&values, |row| {
            let (index, count) = (row.long(0), starts.len() as i64);
            let chosen = (1..=count).contains(&index).then(|| starts[index as usize - 1] + row.at(index as usize));
            or_null(chosen, fails, || {
                ansi_failure("INVALID_ARRAY_INDEX", format_args!("the index {index} is not from 1 to {count}"), None)
            })
        })
    })
}

fn repeat(text: &str, times: i64, out: &mut String) -> Result<()> {
    let times = if text.is_empty() { 0 } else { times.max(0) as usize };
    check_value_bytes(text.len().saturating_mul(times))?;
    out.extend(std::iter::repeat_n(text, times));
    Ok(())
}

/// Fills a string up to a length, or cuts it to that length.
fn pad(b: Binding<'_>, in_front: bool) -> Result<Expr> {
    if b.data_type(0) == BINARY && (b.count() == 2 || b.data_type(2) == BINARY) {
        return b.defaults(3, &[literal::binary(&[0])])?.takes(&[BINARY, INT, BINARY])?.try_bytes(move |row, out| {
            let wanted = row.long(1).max(0) as usize;
            check_value_bytes(wanted)?;
            out.extend_from_slice(sub_bytes(row.bytes(0), 1, wanted as i64));
            let kept = out.len();
            out.extend(row.bytes(2).iter().cycle().take(wanted - kept));
            out.rotate_left(if in_front { kept } else { 0 });
            Ok(true)
        });
    }
    b.defaults(3, &[literal::string(" ")])?.takes(&[STRING, INT, STRING])?.try_text(move |row, out| {
        let text = &row.text(0)[..byte_offset(row.text(0), row.long(1))];
        let missing = (row.long(1) - length(text)).max(0) as usize;
        check_value_bytes(missing)?;
        out.push_str(if in_front { "" } else { text });
        out.extend(row.text(2).chars().cycle().take(missing));
        out.push_str(if in_front { text } else { "" });
        Ok(true)
    })
}

fn replace(row: Row<'_>, out: &mut String) -> Result<bool> {
    let (text, old) = (row.text(0), row.text(1));
    let mut copied = 0;
    for (start, _) in text.match_indices(old).take_while(|_| !old.is_empty()) {
        out.extend([&text[copied..start], row.text(2)]);
        check_value_bytes(out.len())?;
        copied = start + old.len();
    }
    out.push_str(&text[copied..]);
    Ok(true)
}

fn overlay(b: Binding<'_>) -> Result<Expr> {
    let data_type = string_or_binary(&b, 2);
    let b = b.defaults(4, &[literal::int(-1)])?.takes(&[data_type.clone(), data_type.clone(), INT, INT])?;
    let rest = i64::from(i32::MAX);
    if data_type == BINARY {
        return b.try_bytes(move |row, out| {
            let (bytes, position) = (row.bytes(0), row.long(2));
            let replaced = if row.long(3) < 0 { row.bytes(1).len() as i64 } else { row.long(3) };
            out.extend(
                [sub_bytes(bytes, 1, position - 1), row.bytes(1), sub_bytes(bytes, position + replaced, rest)].concat(),
            );
            Ok(true)
        });
    }
    b.map_text(move |row, out| {
        let (text, position) = (row.text(0), row.long(2));
        let part = |position, count| &text[char_range(text, substring_range(position, count, || length(text)))];
        let replaced = if row.long(3) < 0 { length(row.text(1)) } else { row.long(3) };
        out.extend([part(1, position - 1), row.text(1), part(position + replaced, rest)]);
    })
}

/// Replaces capitals, small letters, digits and the rest. A null keeps that kind as it is.
fn mask(b: Binding<'_>) -> Result<Expr> {
    let defaults = [literal::string("X"), literal::string("x"), literal::string("n"), literal::null()];
    let b = b.defaults(5, &defaults)?.takes(&[STRING; 5])?;
    let mut masks = [None; 4];
    for (position, mask) in masks.iter_mut().enumerate() {
        let one_char = |text: String| text.parse::<char>();
        let error =
            |_| refusal("DATATYPE_MISMATCH.INPUT_SIZE_NOT_ONE", "each mask of `mask` must be one character, or NULL");
        *mask = b.constant_string(position + 1)?.map(one_char).transpose().map_err(error)?;
    }
    b.eager(STRING, move |args: &Args<'_>| {
        args.requiring(&[0]).each_text(|row, out| {
            for c in row.text(0).chars() {
                let kind = [c.is_uppercase(), c.is_lowercase(), c.is_ascii_digit()].iter().position(|is| *is);
                out.push(masks[kind.unwrap_or(3)].unwrap_or(c));
            }
            Ok(true)
        })
    })
}
