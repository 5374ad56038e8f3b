//! Converts a file to a UTF-8 stream: decompresses gzip, and transcodes by the byte-order mark.

use std::io::{self, Chain, Cursor, Read};

use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::runtime::error::quote_text;
use crate::{Error, Result};

pub struct Peeked<R> {
    /// The first four bytes, or all bytes of a shorter input.
    pub magic_bytes: Vec<u8>,
    /// The complete input, including `magic_bytes`.
    pub stream: Chain<Cursor<Vec<u8>>, R>,
}

pub fn peek_magic_bytes<R: Read>(mut input: R) -> io::Result<Peeked<R>> {
    let mut magic_bytes = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic_bytes)?;
    Ok(Peeked { stream: Cursor::new(magic_bytes.clone()).chain(input), magic_bytes })
}

pub struct DecodedText<'a> {
    /// The text without its byte-order mark. Invalid UTF-8 passes through unchanged, since only
    /// labels must be valid.
    pub stream: Box<dyn Read + 'a>,
    pub has_byte_order_mark: bool,
}

pub fn open_text<'a>(input: impl Read + 'a) -> Result<DecodedText<'a>> {
    let Peeked { magic_bytes, stream } = peek_magic_bytes(input)?;
    let decompressed_stream: Box<dyn Read> = match magic_bytes[..] {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(stream)),
        _ => Box::new(stream),
    };
    let Peeked { magic_bytes, stream } =
        peek_magic_bytes(decompressed_stream).map_err(make_read_error)?;
    let decoder = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(stream);
    Ok(DecodedText {
        stream: Box::new(decoder),
        has_byte_order_mark: Encoding::for_bom(&magic_bytes).is_some(),
    })
}

pub fn make_read_error(cause: io::Error) -> Error {
    Error::invalid_input(format!("the file is damaged or truncated ({cause})"))
}

/// Decodes a label as UTF-8. An error refers to `line`.
#[inline]
pub fn decode_label(bytes: &[u8], line: u64) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| {
        Error::at_line(
            line,
            format!("the label {} is not UTF-8; save the file as UTF-8", quote_bytes(bytes)),
        )
    })
}

/// Quotes a fragment of the file for an error message.
pub fn quote_bytes(bytes: &[u8]) -> String {
    quote_text(&String::from_utf8_lossy(bytes))
}
