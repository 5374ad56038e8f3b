//! Reads and writes the one-dimensional .npy arrays of an archive.

use std::fmt::Display;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use crate::runtime::memory_limit::MemoryLimit;
use crate::{Error, Result, SolveContext};

/// The magic string and format version 1.0.
const NPY_MAGIC: &[u8] = b"\x93NUMPY\x01\x00";
const WRITE_BUFFER_BYTES: usize = 1 << 16;
/// The number of array elements that are read between cancellation checks.
const READ_CHUNK_LENGTH: usize = 1 << 16;

pub fn make_archive_error(cause: impl Display) -> Error {
    Error::invalid_input(format!("the archive is damaged or is not an irrs problem: {cause}"))
}

pub struct ArrayWriter<'a, W: Write + Seek> {
    archive: ZipWriter<BufWriter<W>>,
    context: &'a SolveContext,
}

impl<'a, W: Write + Seek> ArrayWriter<'a, W> {
    pub fn new(output: W, context: &'a SolveContext) -> Self {
        Self { archive: ZipWriter::new(BufWriter::new(output)), context }
    }

    fn write_array<const N: usize>(
        &mut self,
        name: &str,
        dtype: &str,
        elements: impl ExactSizeIterator<Item = [u8; N]>,
    ) -> Result<()> {
        let options = SimpleFileOptions::default()
            .compression_method(CompressionMethod::Stored)
            .large_file(elements.len() * N >= 1 << 31);
        self.archive.start_file(format!("{name}.npy"), options).map_err(io::Error::from)?;
        let header = format!(
            "{{'descr': '{dtype}', 'fortran_order': False, 'shape': ({},), }}",
            elements.len()
        );
        let mut output = BufWriter::with_capacity(WRITE_BUFFER_BYTES, &mut self.archive);
        // The header is padded so that the data starts at byte 128.
        output.write_all(
            &[NPY_MAGIC, &118u16.to_le_bytes(), format!("{header:117}\n").as_bytes()].concat(),
        )?;
        for (index, element) in elements.enumerate() {
            self.context.check_periodically(index)?;
            output.write_all(&element)?;
        }
        Ok(output.flush()?)
    }

    pub fn write_integers(
        &mut self,
        name: &str,
        integers: impl IntoIterator<Item = u32, IntoIter: ExactSizeIterator>,
    ) -> Result<()> {
        self.write_array(name, "<u4", integers.into_iter().map(u32::to_le_bytes))
    }

    pub fn write_floats(&mut self, name: &str, floats: &[f64]) -> Result<()> {
        self.write_array(name, "<f8", floats.iter().map(|float| float.to_le_bytes()))
    }

    pub fn write_text(&mut self, name: &str, text: &str) -> Result<()> {
        self.write_array(name, "|u1", text.bytes().map(|byte| [byte]))
    }

    pub fn finish(self) -> Result<()> {
        Ok(self.archive.finish().map_err(io::Error::from)?.flush()?)
    }
}

/// Reads a .npy header. Returns the array's length, or `None` if it is not a vector of `dtype`.
fn read_header(input: &mut impl Read, dtype: &str) -> io::Result<Option<usize>> {
    let mut preamble = [0; 10];
    input.read_exact(&mut preamble)?;
    let mut header = vec![0; u16::from_le_bytes([preamble[8], preamble[9]]).into()];
    input.read_exact(&mut header)?;
    let header = String::from_utf8_lossy(&header);
    let is_supported =
        preamble.starts_with(NPY_MAGIC) && header.contains(&format!("'descr': '{dtype}'"));
    let shape = header.split_once("'shape': (").and_then(|(_, suffix)| suffix.split_once(",)"));
    Ok(shape.and_then(|(length, _)| length.parse().ok()).filter(|_| is_supported))
}

pub struct ArrayReader<'a, R> {
    archive: ZipArchive<BufReader<R>>,
    pub memory_limit: &'a MemoryLimit,
    pub context: &'a SolveContext,
    /// The estimated memory of the problem, summed over the arrays read so far.
    charged_byte_count: f64,
}

impl<'a, R: Read + Seek> ArrayReader<'a, R> {
    pub fn new(input: R, memory_limit: &'a MemoryLimit, context: &'a SolveContext) -> Result<Self> {
        let archive = ZipArchive::new(BufReader::new(input)).map_err(make_archive_error)?;
        Ok(Self { archive, memory_limit, context, charged_byte_count: 0.0 })
    }

    pub fn has_array(&self, name: &str) -> bool {
        self.archive.index_for_name(&format!("{name}.npy")).is_some()
    }

    /// Reads an array whose elements each take `bytes_per_element` in the finished problem. Checks
    /// the length with `check_length` and against the memory limit before reading any element.
    pub fn read_array<T, const N: usize>(
        &mut self,
        name: &str,
        dtype: &str,
        bytes_per_element: f64,
        check_length: impl FnOnce(usize) -> Result<()>,
        decode_element: impl Fn([u8; N]) -> T,
    ) -> Result<Vec<T>> {
        let make_error =
            |cause: &dyn Display| make_archive_error(format_args!("array '{name}': {cause}"));
        let mut input =
            self.archive.by_name(&format!("{name}.npy")).map_err(|error| make_error(&error))?;
        let length = read_header(&mut input, dtype)
            .map_err(|error| make_error(&error))?
            .ok_or_else(|| make_error(&format_args!("expected a vector of {dtype}")))?;
        check_length(length)?;
        self.charged_byte_count += length as f64 * bytes_per_element;
        self.memory_limit.check_bytes(self.charged_byte_count, || {
            format!("array '{name}' has {length} entries")
        })?;
        let mut elements = Vec::new();
        let mut chunk = Vec::new();
        while elements.len() < length {
            self.context.check_periodically(elements.len())?;
            chunk.resize(N * READ_CHUNK_LENGTH.min(length - elements.len()), 0);
            input.read_exact(&mut chunk).map_err(|error| make_error(&error))?;
            elements.extend(chunk.as_chunks().0.iter().map(|&bytes| decode_element(bytes)));
        }
        // The ZIP reader verifies the checksum when a read reaches the end of the entry.
        match input.read(&mut [0]).map_err(|error| make_error(&error))? {
            0 => Ok(elements),
            _ => Err(make_error(&"the data is longer than the header declares")),
        }
    }

    /// Reads an array of `u32`, and converts each element with `convert_element`.
    pub fn read_integers_as<T>(
        &mut self,
        name: &str,
        bytes_per_element: f64,
        convert_element: impl Fn(u32) -> T,
    ) -> Result<Vec<T>> {
        let decode_element = |bytes| convert_element(u32::from_le_bytes(bytes));
        self.read_array(name, "<u4", bytes_per_element, |_| Ok(()), decode_element)
    }

    /// Reads an array of `u32` whose elements each describe a heap-allocated item, such as a label.
    pub fn read_integers(&mut self, name: &str) -> Result<Vec<u32>> {
        self.read_integers_as(name, 64.0, |integer| integer)
    }

    pub fn read_floats(&mut self, name: &str) -> Result<Vec<f64>> {
        self.read_array(name, "<f8", 8.0, |_| Ok(()), f64::from_le_bytes)
    }

    pub fn read_bytes(&mut self, name: &str) -> Result<Vec<u8>> {
        self.read_array(name, "|u1", 2.0, |_| Ok(()), |[byte]| byte)
    }
}

/// Splits concatenated strings by their byte `lengths`. An item is `None` if `bytes` is too short,
/// or if the string is not valid UTF-8.
pub fn split_strings<'a>(
    mut bytes: &'a [u8],
    lengths: &[u32],
) -> impl Iterator<Item = Option<&'a str>> {
    lengths.iter().map(move |&length| str::from_utf8(bytes.split_off(..length as usize)?).ok())
}
