//! A buffered byte scanner for the text formats, with no limit on the length of a line.
//!
//! The scanner counts lines, checks for cancellation, and enforces the memory limit on the nodes
//! and bytes that its reader charges to it.

use std::io::Read;

use super::decoding::make_read_error;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Error, Result, SolveContext};

const CHUNK_BYTES: usize = 1 << 17;
/// The maximum input between two charges, which bounds a word or a run of comments and whitespace.
const MAX_UNCHARGED_BYTES: usize = 64 << 20;

pub struct Scanner<'a> {
    input: Box<dyn Read + 'a>,
    /// `buffer[start..end]` has been read from `input` but not yet consumed.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The 1-based line number of the next byte.
    line: u64,
    /// The bytes read from `input` since the last charge.
    uncharged_byte_count: usize,
    charged_node_count: usize,
    charged_byte_count: usize,
    pub memory_limit: &'a MemoryLimit,
    pub context: &'a SolveContext,
}

impl<'a> Scanner<'a> {
    pub fn new(
        input: Box<dyn Read + 'a>,
        memory_limit: &'a MemoryLimit,
        context: &'a SolveContext,
    ) -> Self {
        Self {
            input,
            buffer: Vec::new(),
            start: 0,
            end: 0,
            line: 1,
            uncharged_byte_count: 0,
            charged_node_count: 0,
            charged_byte_count: 0,
            memory_limit,
            context,
        }
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    /// Returns an error at the current line.
    pub fn make_error(&self, reason: impl Into<String>) -> Error {
        Error::at_line(self.line, reason.into())
    }

    /// Accounts for memory that the reader retains. Checks the limits once per MiB.
    #[inline]
    pub fn charge_bytes(&mut self, byte_count: usize) -> Result<()> {
        let previous_mebibytes = self.charged_byte_count >> 20;
        self.uncharged_byte_count = 0;
        self.charged_byte_count = self.charged_byte_count.saturating_add(byte_count);
        if self.charged_byte_count >> 20 > previous_mebibytes {
            self.check_limits()?;
        }
        Ok(())
    }

    /// Accounts for one tree node that takes `byte_count` bytes.
    #[inline]
    pub fn charge_node(&mut self, byte_count: usize) -> Result<()> {
        self.charged_node_count += 1;
        self.charge_bytes(byte_count)
    }

    /// Returns an error if the charged nodes or bytes exceed the memory limit.
    pub fn check_limits(&self) -> Result<()> {
        self.memory_limit.check_tree_size("at least", self.charged_node_count as f64)?;
        self.memory_limit.check_bytes(self.charged_byte_count as f64, || {
            format!("the file is read up to line {}", self.line)
        })
    }

    /// Appends a chunk to the unconsumed bytes. Returns `false` at the end of the file.
    #[cold]
    fn refill_buffer(&mut self) -> Result<bool> {
        self.context.check_periodically(self.charged_node_count & !0x3fff)?;
        if self.uncharged_byte_count > MAX_UNCHARGED_BYTES {
            return Err(self.make_error(format!(
                "a word, or a run of comments and whitespace, exceeds the limit of {} MiB",
                MAX_UNCHARGED_BYTES >> 20
            )));
        }
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        self.buffer.resize(self.buffer.len().max(self.end + CHUNK_BYTES), 0);
        let chunk = &mut self.buffer[self.end..self.end + CHUNK_BYTES];
        let byte_count = self.input.read(chunk).map_err(make_read_error)?;
        self.end += byte_count;
        self.uncharged_byte_count += byte_count;
        Ok(byte_count > 0)
    }

    #[inline]
    pub fn peek_byte(&mut self) -> Result<Option<u8>> {
        Ok((self.start < self.end || self.refill_buffer()?).then(|| self.buffer[self.start]))
    }

    /// Consumes one byte. LF, CRLF and a lone CR each end a line, and are returned as LF.
    #[inline]
    pub fn read_byte(&mut self) -> Result<Option<u8>> {
        let Some(byte) = self.peek_byte()? else { return Ok(None) };
        self.start += 1;
        if byte == b'\r' && self.peek_byte()? == Some(b'\n') {
            self.start += 1;
        }
        let is_line_break = matches!(byte, b'\r' | b'\n');
        self.line += u64::from(is_line_break);
        Ok(Some(if is_line_break { b'\n' } else { byte }))
    }

    /// Returns a prefix of the first word outside `#` comments, up to a colon. Consumes nothing.
    pub fn peek_first_word(&mut self) -> Result<Vec<u8>> {
        const MAX_PREFIX_BYTES: usize = 16;
        let mut word = Vec::new();
        let mut is_in_comment = false;
        let mut offset = 0;
        while word.len() < MAX_PREFIX_BYTES
            && (self.start + offset < self.end || self.refill_buffer()?)
        {
            match self.buffer[self.start + offset] {
                ..=b' ' | b':' | b'#' if !word.is_empty() => break,
                b'\n' | b'\r' => is_in_comment = false,
                b'#' => is_in_comment = true,
                byte if byte > b' ' && !is_in_comment => word.push(byte),
                _ => {}
            }
            offset += 1;
        }
        Ok(word)
    }

    /// Skips spaces and control characters, including line breaks.
    #[inline]
    pub fn skip_whitespace(&mut self) -> Result<()> {
        while self.peek_byte()?.is_some_and(|byte| byte <= b' ') {
            self.read_byte()?;
        }
        Ok(())
    }

    /// Consumes the bytes before the index that `find_delimiter` returns, or up to the end of the
    /// file. Line breaks must be delimiters, since this method does not count lines.
    #[inline]
    pub fn read_until(&mut self, find_delimiter: impl Fn(&[u8]) -> Option<usize>) -> Result<&[u8]> {
        let mut length = 0;
        loop {
            if let Some(offset) = find_delimiter(&self.buffer[self.start + length..self.end]) {
                length += offset;
                break;
            }
            length = self.end - self.start;
            if !self.refill_buffer()? {
                break;
            }
        }
        self.start += length;
        Ok(&self.buffer[self.start - length..self.start])
    }

    /// Returns the next word of the current line, or an empty slice at the end of the line.
    #[inline]
    pub fn read_word(&mut self) -> Result<&[u8]> {
        while self.peek_byte()?.is_some_and(|byte| byte <= b' ' && byte != b'\n' && byte != b'\r') {
            self.start += 1;
        }
        self.read_until(find_whitespace)
    }

    /// Returns the remaining text, preceded by an LF for each consumed line to keep line numbers.
    pub fn read_to_end(&mut self) -> Result<Vec<u8>> {
        let mut text = vec![b'\n'; self.line as usize - 1];
        while self.peek_byte()?.is_some() {
            text.extend(&self.buffer[self.start..self.end]);
            self.charge_bytes(4 * (self.end - self.start))?;
            self.start = self.end;
        }
        Ok(text)
    }

    pub fn read_rest_of_line(&mut self) -> Result<&[u8]> {
        self.read_until(|bytes| memchr::memchr2(b'\n', b'\r', bytes))
    }
}

/// Returns the index of the first space or control character. Tests eight bytes at a time (SWAR).
#[inline]
fn find_whitespace(bytes: &[u8]) -> Option<usize> {
    /// The value 1 in each of eight bytes.
    const BYTE_ONES: u64 = u64::MAX / 255;
    let (chunks, remainder) = bytes.as_chunks::<8>();
    for (index, &chunk) in chunks.iter().enumerate() {
        let chunk = u64::from_le_bytes(chunk);
        // The lowest set bit of the mask is in the first byte that is less than 0x21.
        let mask = chunk.wrapping_sub(BYTE_ONES * 0x21) & !chunk & (BYTE_ONES * 0x80);
        if mask != 0 {
            return Some(8 * index + mask.trailing_zeros() as usize / 8);
        }
    }
    remainder.iter().position(|&byte| byte <= b' ').map(|offset| 8 * chunks.len() + offset)
}
