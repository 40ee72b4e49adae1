//! `parse_url` and `url_decode`. Like `java.net.URI`, and unlike a browser, they take a URL apart without tidying it.

use std::net::{Ipv4Addr, Ipv6Addr};

use tidewheel_error::Result;

use crate::errors::{ansi_failure, failure, or_null, quoted};
use crate::registry::Table;
use crate::rows::Row;
use crate::types::STRING;

pub(in crate::scalar) const FUNCTIONS: Table = &[
    ("parse_url try_parse_url", |b| {
        let fails = b.fails();
        b.takes_some(2, &[STRING, STRING, STRING])?.try_text(move |row, out| parse_url(row, fails, out))
    }),
    ("url_decode try_url_decode", |b| {
        let fails = !b.is_try();
        b.takes(&[STRING])?.try_text(move |row, out| {
            let decoded = or_null(decode(row.text(0), out), fails, || {
                let message = format!("{} has a % without two hexadecimal digits", quoted(row.text(0)));
                failure("CANNOT_DECODE_URL", format_args!("{message}. Use `try_url_decode` to get NULL instead"))
            });
            Ok(decoded?.is_some())
        })
    }),
];

fn parse_url(row: Row<'_>, fails: bool, out: &mut String) -> Result<bool> {
    if row.count() == 3 && row.text(1) != "QUERY" {
        return Ok(false);
    }
    let invalid =
        || ansi_failure("INVALID_URL", format_args!("{} is not a URL", quoted(row.text(0))), Some("`try_parse_url`"));
    let Some(url) = or_null(Url::parse(row.text(0)), fails, invalid)? else { return Ok(false) };
    let part = match row.text(1) {
        "QUERY" if row.count() == 3 => url
            .query
            .and_then(|query| query.split('&').find_map(|pair| pair.strip_prefix(row.text(2))?.strip_prefix('='))),
        "QUERY" => url.query,
        "PROTOCOL" => url.scheme,
        "AUTHORITY" => url.authority,
        "USERINFO" => url.authority.and_then(server).and_then(|(user, _)| user),
        "HOST" => url.authority.and_then(server).map(|(_, host)| host),
        "PATH" => url.path,
        "FILE" => url.file,
        "REF" => url.fragment,
        _ => None,
    };
    out.extend(part);
    Ok(part.is_some())
}

#[derive(Default)]
struct Url<'a> {
    scheme: Option<&'a str>,
    authority: Option<&'a str>,
    path: Option<&'a str>,
    query: Option<&'a str>,
    /// The path and the query.
    file: Option<&'a str>,
    fragment: Option<&'a str>,
}

impl<'a> Url<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (mut rest, fragment) = cut(text, '#');
        let mut url = Self { fragment, ..Self::default() };
        let forbidden = |c: char| c.is_control() || c.is_whitespace() || "\"<>\\^`{|}".contains(c);
        let bad_escape = |after: &str| escaped_byte(after).is_none();
        if text.contains(forbidden)
            || text.split('%').skip(1).any(bad_escape)
            || fragment.is_some_and(|part| part.contains('#'))
        {
            return None;
        }
        if let Some((scheme, after)) = rest.split_once(':').filter(|(scheme, _)| !scheme.contains(['/', '?'])) {
            let valid = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
                && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
            (url.scheme, rest) = (Some(scheme), Some(after).filter(|after| valid && !after.is_empty())?);
            if !rest.starts_with('/') {
                return Some(url);
            }
        }
        if let Some(after) = rest.strip_prefix("//") {
            let authority;
            (authority, rest) = after.split_at(after.find(['/', '?']).unwrap_or(after.len()));
            if after.is_empty() && fragment.is_none() || authority.contains(['[', ']']) && server(authority).is_none() {
                return None;
            }
            url.authority = Some(authority).filter(|authority| !authority.is_empty());
        }
        let (path, query) = cut(rest, '?');
        (!path.contains(['[', ']'])).then_some(Self { path: Some(path), query, file: Some(rest), ..url })
    }
}

fn cut(text: &str, separator: char) -> (&str, Option<&str>) {
    text.split_once(separator).map_or((text, None), |(before, after)| (before, Some(after)))
}

/// The user and the host, if an authority has the form `[user@]host[:port]` with a proper host.
fn server(authority: &str) -> Option<(Option<&str>, &str)> {
    let (user, rest) = authority.split_once('@').map_or((None, authority), |(user, rest)| (Some(user), rest));
    let end = if rest.starts_with('[') { rest.find(']')? + 1 } else { rest.find(':').unwrap_or(rest.len()) };
    let (host, port) = rest.split_at(end);
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
    };
    let name = host.strip_suffix('.').unwrap_or(host);
    let is_name = name.split('.').all(is_label)
        && name.rsplit_once('.').is_none_or(|(_, last)| last.starts_with(|c: char| c.is_ascii_alphabetic()));
    let is_address =
        host.parse::<Ipv4Addr>().is_ok() || host.starts_with('[') && host[1..end - 1].parse::<Ipv6Addr>().is_ok();
    let is_port = port.is_empty() || port.strip_prefix(':')?.bytes().all(|byte| byte.is_ascii_digit());
    ((is_name || is_address) && is_port).then_some((user, host))
}

/// The byte that the text after a `%` stands for.
fn escaped_byte(after: &str) -> Option<u8> {
    after.get(..2).filter(|digits| !digits.starts_with('+')).and_then(|digits| u8::from_str_radix(digits, 16).ok())
}

fn decode(text: &str, out: &mut String) -> Option<()> {
    let mut bytes = std::mem::take(out).into_bytes();
    for (position, mut part) in text.split('%').enumerate() {
        if position > 0 {
            bytes.push(escaped_byte(part)?);
            part = &part[2..];
        }
        bytes.extend(part.bytes().map(|byte| if byte == b'+' { b' ' } else { byte }));
    }
    *out = String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
    Some(())
}
