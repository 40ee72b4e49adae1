//! Reads a stream a block at a time, and cuts each block into records.

use std::io::{Cursor, ErrorKind, Read};
use std::mem::{replace, take};
use std::ops::Range;

use bytes::{Bytes, BytesMut};
use tidewheel_error::Result;

use super::{Charset, Framer, Scan, Terminator, TextFile};
use crate::json::ElementFramer;
use crate::options::Layout;

/// How much is read at a time. A block stays in the processor's cache from the read until its rows are consumed.
const BLOCK_BYTES: usize = 256 << 10;

/// How much is read at first for a header, or for the rest of a range's last record.
const SMALL_READ_BYTES: usize = 8 << 10;

/// A record in the current block.
#[derive(Clone, Debug)]
pub(crate) struct Frame {
    /// Where it is in the block, without its terminator.
    pub(crate) range: Range<usize>,
    /// Whether it is over the limit. If so, `range` may be only its start.
    pub(crate) too_long: bool,
}

/// A stream's records. It holds at most the longest record allowed, and a block.
pub(crate) struct Records<'a> {
    /// UTF-8, or `None` once it has ended.
    input: Option<Box<dyn Read + 'a>>,
    /// Whether the file is in another encoding, so that offsets are not the file's.
    transcoded: bool,
    framer: Framer,
    limit: usize,
    /// Positions in it keep the order `start <= scanned <= filled`.
    block: Bytes,
    /// Where the next record starts.
    start: usize,
    /// Where the search for its end goes on.
    scanned: usize,
    /// How much of the block is input.
    filled: usize,
    /// The offset of the block in the stream.
    base: u64,
    /// A record that starts here or later belongs to another reader.
    stop: u64,
    /// How much the next read asks for. It doubles up to a block.
    read_bytes: usize,
    /// Whether `start` is inside a record that is not wanted.
    discarding: bool,
    /// How many records have been given, if they are the file's lines from its first.
    lines: Option<u64>,
}

impl<'a> Records<'a> {
    fn new(input: Option<Box<dyn Read + 'a>>, base: u64, framer: Framer, layout: &Layout) -> Self {
        Self {
            input,
            transcoded: false,
            lines: matches!(framer, Framer::Lines(_)).then_some(0),
            framer,
            limit: layout.max_record_bytes,
            block: Bytes::default(),
            start: 0,
            scanned: 0,
            filled: 0,
            base,
            stop: u64::MAX,
            read_bytes: SMALL_READ_BYTES,
            discarding: false,
        }
    }

    /// The records of a file, from its start and in whatever encoding it has.
    pub(crate) fn open(file: &'a dyn TextFile, framer: Framer, layout: &Layout) -> Result<Self> {
        let (mut input, mut head) = (file.open(0)?, Vec::new());
        input.by_ref().take(4).read_to_end(&mut head)?;
        let (charset, mark) = Charset::detect(&head, layout.charset);
        let input = charset.decode(Box::new(Cursor::new(head.split_off(mark)).chain(input)));
        let (transcoded, read_bytes) = (charset != Charset::Utf8, first_read(file, SMALL_READ_BYTES));
        Ok(Self { transcoded, read_bytes, ..Self::new(Some(input), mark as u64, framer, layout) })
    }

    /// The records of some bytes, which are not copied if they are UTF-8.
    pub(crate) fn of(bytes: &'a Bytes, framer: Framer, layout: &Layout) -> Self {
        let (charset, mark) = Charset::detect(bytes, layout.charset);
        if charset != Charset::Utf8 {
            let input = charset.decode(Box::new(&bytes[mark..]));
            return Self { transcoded: true, ..Self::new(Some(input), 0, framer, layout) };
        }
        let block = bytes.clone();
        Self { filled: block.len(), block, start: mark, scanned: mark, ..Self::new(None, 0, framer, layout) }
    }

    /// Keeps to the records that start in a range of the file, so that ranges which cover it give each record once.
    /// Where records can be found only by reading from the start, the first range gets them all.
    pub(crate) fn narrow(&mut self, file: &'a dyn TextFile, range: Range<u64>) -> Result<()> {
        self.read_bytes = first_read(file, BLOCK_BYTES);
        let Some(look_behind) = self.framer.look_behind().filter(|_| !self.transcoded) else {
            self.stop = if range.start == 0 { u64::MAX } else { 0 };
            return Ok(());
        };
        self.stop = range.end;
        if range.start > self.offset() {
            self.base = range.start.saturating_sub(look_behind);
            self.input = Some(file.open(self.base)?);
            (self.start, self.scanned, self.filled) = (0, 0, 0);
            (self.discarding, self.lines) = (true, None);
        }
        Ok(())
    }

    fn offset(&self) -> u64 {
        self.base + self.start as u64
    }

    /// The current block, and the part of it that has not been given as records.
    pub(crate) fn block(&self) -> (&Bytes, Range<usize>) {
        (&self.block, self.start..self.filled)
    }

    /// The part of the block, from the next record on, in which every whole line is a record of this reader's and
    /// within the limit. The caller may read lines from it, and then has to [`Records::pass_lines`].
    pub(crate) fn plain_lines(&self) -> Range<usize> {
        let is_plain = matches!(self.framer, Framer::Lines(Terminator::Newline)) && !self.discarding;
        let room = if is_plain { self.stop.saturating_sub(self.offset()).min(self.limit as u64) as usize } else { 0 };
        self.start..self.filled.min(self.start + room)
    }

    pub(crate) fn pass_lines(&mut self, length: usize, count: usize) {
        self.start += length;
        self.scanned = self.scanned.max(self.start);
        self.lines = self.lines.map(|lines| lines + count as u64);
    }

    /// The next record of the current block.
    #[inline(always)]
    pub(crate) fn next_in_block(&mut self) -> Option<Frame> {
        while self.offset() < self.stop {
            let last = self.input.is_none();
            let (end, next, complete) = match self.framer.scan(&self.block[..self.filled], self.scanned, last) {
                Scan::Cut { end, next } => (end, next, true),
                Scan::More { .. } if last && self.start < self.filled => (self.filled, self.filled, true),
                Scan::More { resume } if resume - self.start > self.limit => (resume, resume, false),
                Scan::More { resume } => {
                    self.scanned = resume;
                    if self.discarding {
                        self.start = resume;
                    }
                    return None;
                }
            };
            let start = replace(&mut self.start, next);
            self.scanned = next;
            if !replace(&mut self.discarding, !complete) {
                self.lines = self.lines.map(|lines| lines + 1);
                return Some(Frame { range: start..end, too_long: end - start > self.limit });
            }
        }
        None
    }

    /// The next record, from whichever block.
    pub(crate) fn next(&mut self) -> Result<Option<Frame>> {
        loop {
            if let Some(frame) = self.next_in_block() {
                return Ok(Some(frame));
            }
            if !self.refill()? {
                return Ok(None);
            }
        }
    }

    /// Reads a record, and says whether it is within the limit and `\r\n` ends it.
    pub(crate) fn next_ends_with_crlf(&mut self) -> Result<bool> {
        Ok(self.next()?.is_some_and(|frame| !frame.too_long && self.block[frame.range.end..self.start] == *b"\r\n"))
    }

    /// The bytes of the record that was given last.
    pub(crate) fn bytes(&self, frame: &Frame) -> &[u8] {
        &self.block[frame.range.clone()]
    }

    /// If the record that was given last is a whole file that holds a JSON array, goes back to give its elements.
    pub(crate) fn enter_array(&mut self, frame: &Frame) -> bool {
        let array = self.bytes(frame).trim_ascii_start();
        if !matches!(self.framer, Framer::Whole) || !array.starts_with(b"[") {
            return false;
        }
        self.start = frame.range.end - array.len() + 1;
        (self.scanned, self.discarding) = (self.start, false);
        self.framer = Framer::Elements(ElementFramer::default());
        true
    }

    /// Where the record that was given last is, for a message.
    pub(crate) fn place(&self, name: &str, frame: &Frame) -> String {
        let offset = self.base + frame.range.start as u64;
        match (self.lines, self.transcoded) {
            (Some(line), false) => format!("{name}, line {line} (byte {offset})"),
            (Some(line), true) => format!("{name}, line {line}"),
            (None, false) => format!("{name}, byte {offset}"),
            (None, true) => format!("{name}, about character {offset}"),
        }
    }

    /// Starts a new block with what is left of this one, unless there are no more records.
    pub(crate) fn refill(&mut self) -> Result<bool> {
        if self.offset() >= self.stop || self.input.is_none() {
            return Ok(false);
        }
        let kept = self.filled - self.start;
        let to_stop = usize::try_from(self.stop.saturating_sub(self.base + self.filled as u64)).unwrap_or(usize::MAX);
        let usual = self.read_bytes.min(to_stop.saturating_add(SMALL_READ_BYTES));
        // The block doubles while a long record lasts, so that its bytes are copied only a few times.
        let size = kept + usual.max(kept.min(self.limit.saturating_sub(kept)));
        self.read_bytes = BLOCK_BYTES.min(2 * self.read_bytes);
        let mut block = self.carry_over(size);
        (self.base, self.scanned) = (self.offset(), self.scanned - self.start);
        (self.start, self.filled) = (0, kept);
        while let Some(input) = self.input.as_mut().filter(|_| self.filled < size) {
            match input.read(&mut block[self.filled..size]) {
                Ok(0) => self.input = None,
                Ok(read) => self.filled += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        self.block = block.freeze();
        Ok(true)
    }

    /// At least `size` bytes that start with what is left of the block. The block itself is used again if no batch
    /// still has views into it: it is in cache, and needs no zeroing.
    fn carry_over(&mut self, size: usize) -> BytesMut {
        let left = self.start..self.filled;
        let old = match take(&mut self.block).try_into_mut() {
            Ok(mut block) if (size..=size + BLOCK_BYTES).contains(&block.len()) => {
                block.copy_within(left, 0);
                return block;
            }
            Ok(block) => block.freeze(),
            Err(shared) => shared,
        };
        // The spare room lets the next block fit although it starts with more of a record than this one.
        let mut block = BytesMut::zeroed(size + size.min(BLOCK_BYTES) / 16);
        block[..left.len()].copy_from_slice(&old[left]);
        block
    }
}

/// A small file needs only a small block. The byte to spare lets the same pass find its end.
fn first_read(file: &dyn TextFile, most: usize) -> usize {
    file.stored_bytes().saturating_add(1).min(most as u64) as usize
}
