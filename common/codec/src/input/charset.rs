//! Character encodings, to and from UTF-8.

use std::io::{self, Cursor, Read};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use tidewheel_error::{Error, Result};

/// How much of a file is converted at a time.
const CHUNK_BYTES: u64 = 32 << 10;

/// Stands for input that is not valid in its encoding. It is never valid UTF-8, so the record is found out later.
const INVALID: u8 = 0xFF;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Charset {
    Utf8,
    /// `marked` is for plain "UTF-16", which leaves the byte order to the file.
    Utf16 {
        big_endian: bool,
        marked: bool,
    },
    Utf32 {
        big_endian: bool,
    },
    /// Java's ISO-8859-1. On the web, and so in `encoding_rs`, that name means windows-1252.
    Latin1,
    Other(&'static Encoding),
}

impl Charset {
    pub(crate) fn named(name: &str) -> Option<Self> {
        Some(match name.trim().to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "utf8" | "usascii" | "ascii" => Self::Utf8,
            "utf16" => Self::Utf16 { big_endian: true, marked: true },
            "utf16be" => Self::Utf16 { big_endian: true, marked: false },
            "utf16le" => Self::Utf16 { big_endian: false, marked: false },
            "utf32" | "utf32be" => Self::Utf32 { big_endian: true },
            "utf32le" => Self::Utf32 { big_endian: false },
            "iso88591" | "latin1" => Self::Latin1,
            "cp932" | "ms932" => Self::Other(encoding_rs::SHIFT_JIS),
            _ => {
                let encoding = Encoding::for_label_no_replacement(name.as_bytes())?;
                Self::Other(Some(encoding).filter(|&encoding| encoding.output_encoding() != UTF_8)?)
            }
        })
    }

    /// The encoding of a file that starts with `head`, and the length of its byte-order mark. A mark outranks what
    /// was declared. Without one, the zeros beside two ASCII characters give UTF-16 away.
    pub(crate) fn detect(head: &[u8], declared: Option<Self>) -> (Self, usize) {
        let utf16 = |big_endian| Self::Utf16 { big_endian, marked: false };
        let guesses = matches!(declared, None | Some(Self::Utf16 { marked: true, .. }));
        match head {
            [0xEF, 0xBB, 0xBF, ..] => (Self::Utf8, 3),
            [0xFF, 0xFE, 0, 0, ..] => (Self::Utf32 { big_endian: false }, 4),
            [0, 0, 0xFE, 0xFF, ..] => (Self::Utf32 { big_endian: true }, 4),
            [0xFF, 0xFE, ..] => (utf16(false), 2),
            [0xFE, 0xFF, ..] => (utf16(true), 2),
            [1..=0x7F, 0, 1..=0x7F, 0, ..] if guesses => (utf16(false), 0),
            [0, 1..=0x7F, 0, 1..=0x7F, ..] if guesses => (utf16(true), 0),
            _ => (declared.unwrap_or(Self::Utf8), 0),
        }
    }

    /// Reads `input`, which is in this encoding, as UTF-8.
    pub(crate) fn decode<'a>(self, input: Box<dyn Read + 'a>) -> Box<dyn Read + 'a> {
        let with = |encoding: &'static Encoding| Step::Library(encoding.new_decoder_without_bom_handling());
        let step = match self {
            Self::Utf8 => return input,
            Self::Utf16 { big_endian, .. } => with(if big_endian { UTF_16BE } else { UTF_16LE }),
            Self::Utf32 { big_endian } => Step::Utf32 { big_endian },
            Self::Latin1 => Step::Latin1,
            Self::Other(encoding) => with(encoding),
        };
        Box::new(Transcoder { input, step, raw: Vec::new(), converted: Cursor::default(), ended: false })
    }

    /// What a file in this encoding starts with.
    pub(crate) fn mark(self) -> &'static [u8] {
        if matches!(self, Self::Utf16 { marked: true, .. }) { &[0xFE, 0xFF] } else { &[] }
    }

    /// Appends `text` in this encoding.
    pub(crate) fn encode(self, text: &str, out: &mut Vec<u8>) -> Result<()> {
        let lacks = |character: char| {
            Error::failed(format!("the sink's `encoding` has no character {character:?}; set it to \"UTF-8\""))
        };
        match self {
            Self::Utf8 => out.extend_from_slice(text.as_bytes()),
            Self::Utf16 { big_endian: true, .. } => out.extend(text.encode_utf16().flat_map(u16::to_be_bytes)),
            Self::Utf16 { big_endian: false, .. } => out.extend(text.encode_utf16().flat_map(u16::to_le_bytes)),
            Self::Utf32 { big_endian: true } => out.extend(text.chars().map(u32::from).flat_map(u32::to_be_bytes)),
            Self::Utf32 { big_endian: false } => out.extend(text.chars().map(u32::from).flat_map(u32::to_le_bytes)),
            Self::Latin1 => {
                for character in text.chars() {
                    out.push(u8::try_from(character).map_err(|_| lacks(character))?);
                }
            }
            Self::Other(encoding) => {
                let (bytes, _, lossy) = encoding.encode(text);
                let is_lacking = |character: &char| encoding.encode(character.encode_utf8(&mut [0; 4])).2;
                if let Some(character) = lossy.then(|| text.chars().find(is_lacking)).flatten() {
                    return Err(lacks(character));
                }
                out.extend_from_slice(&bytes);
            }
        }
        Ok(())
    }
}

enum Step {
    Library(encoding_rs::Decoder),
    Utf32 { big_endian: bool },
    Latin1,
}

impl Step {
    /// Every chunk but the last is a multiple of four bytes long.
    fn convert(&mut self, mut raw: &[u8], last: bool, out: &mut Vec<u8>) {
        let mut push = |character: Option<char>| match character {
            Some(character) => out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
            None => out.push(INVALID),
        };
        match self {
            Self::Latin1 => raw.iter().for_each(|&byte| push(Some(char::from(byte)))),
            Self::Utf32 { big_endian } => {
                let number = if *big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
                raw.chunks(4).for_each(|unit| push(unit.try_into().ok().map(number).and_then(char::from_u32)));
            }
            Self::Library(decoder) => {
                let mut piece = [0; 4096];
                loop {
                    let (result, read, written) = decoder.decode_to_utf8_without_replacement(raw, &mut piece, last);
                    out.extend_from_slice(&piece[..written]);
                    raw = &raw[read..];
                    match result {
                        DecoderResult::InputEmpty => break,
                        DecoderResult::OutputFull => {}
                        DecoderResult::Malformed(..) => out.push(INVALID),
                    }
                }
            }
        }
    }
}

struct Transcoder<'a> {
    input: Box<dyn Read + 'a>,
    step: Step,
    raw: Vec<u8>,
    converted: Cursor<Vec<u8>>,
    ended: bool,
}

impl Read for Transcoder<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.converted.position() == self.converted.get_ref().len() as u64 && !self.ended {
            self.raw.clear();
            self.ended = (self.input.by_ref().take(CHUNK_BYTES).read_to_end(&mut self.raw)? as u64) < CHUNK_BYTES;
            self.converted.set_position(0);
            self.converted.get_mut().clear();
            self.step.convert(&self.raw, self.ended, self.converted.get_mut());
        }
        self.converted.read(out)
    }
}
