//! Compression of a whole file, which its suffix announces.

use std::io::{self, BufRead, Read, Write};

use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use flate2::write::{GzEncoder, ZlibEncoder};
use tidewheel_error::{Error, Result};
use tidewheel_storage::Location;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    None,
    Gzip,
    Deflate,
    Zstd,
}

impl Compression {
    /// The values of the `compression` option.
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("none", Self::None),
        ("uncompressed", Self::None),
        ("gzip", Self::Gzip),
        ("deflate", Self::Deflate),
        ("zstd", Self::Zstd),
    ];

    /// Fails for a kind that cannot be read, which would otherwise come out as garbled text.
    pub(crate) fn of_file(file: &Location) -> Result<Self> {
        let suffix = file.name().rsplit_once('.').map_or("", |(_, suffix)| suffix);
        match suffix.to_ascii_lowercase().as_str() {
            "gz" | "gzip" => Ok(Self::Gzip),
            "deflate" => Ok(Self::Deflate),
            "zst" | "zstd" => Ok(Self::Zstd),
            "bz2" | "lz4" | "snappy" | "xz" | "zip" => Err(Error::failed(format_args!(
                "cannot read {file}: .{suffix} files are not supported; use gzip or zstd, or leave it out with \
                 the option `pathGlobFilter`"
            ))),
            _ => Ok(Self::None),
        }
    }

    /// Whether a file's stored bytes are its contents.
    pub(crate) fn is_plain(file: &Location) -> bool {
        Self::of_file(file) == Ok(Self::None)
    }

    /// What follows the format's suffix in a file's name.
    pub(crate) fn suffix(self) -> &'static str {
        match self {
            Self::None => "",
            Self::Gzip => ".gz",
            Self::Deflate => ".deflate",
            Self::Zstd => ".zst",
        }
    }

    pub(crate) fn decoder(self, stored: impl BufRead + Send + 'static) -> Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::None => Box::new(stored),
            Self::Gzip => Box::new(MultiGzDecoder::new(stored)),
            Self::Deflate => Box::new(ZlibDecoder::new(stored)),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(stored)?),
        })
    }

    pub(crate) fn encoder<W: Write>(self, file: W) -> Result<Compressor<W>> {
        Ok(match self {
            Self::None => Compressor::None(file),
            Self::Gzip => Compressor::Gzip(GzEncoder::new(file, flate2::Compression::default())),
            Self::Deflate => Compressor::Deflate(ZlibEncoder::new(file, flate2::Compression::default())),
            Self::Zstd => Compressor::Zstd(zstd::Encoder::new(file, zstd::DEFAULT_COMPRESSION_LEVEL)?),
        })
    }
}

/// A file that compresses what is written to it.
pub(crate) enum Compressor<W: Write> {
    None(W),
    Gzip(GzEncoder<W>),
    Deflate(ZlibEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
}

impl<W: Write> Compressor<W> {
    pub(crate) fn inner(&self) -> &W {
        match self {
            Self::None(file) => file,
            Self::Gzip(encoder) => encoder.get_ref(),
            Self::Deflate(encoder) => encoder.get_ref(),
            Self::Zstd(encoder) => encoder.get_ref(),
        }
    }

    pub(crate) fn out(&mut self) -> &mut dyn Write {
        match self {
            Self::None(out) => out,
            Self::Gzip(out) => out,
            Self::Deflate(out) => out,
            Self::Zstd(out) => out,
        }
    }

    pub(crate) fn finish(self) -> io::Result<W> {
        match self {
            Self::None(file) => Ok(file),
            Self::Gzip(encoder) => encoder.finish(),
            Self::Deflate(encoder) => encoder.finish(),
            Self::Zstd(encoder) => encoder.finish(),
        }
    }
}
