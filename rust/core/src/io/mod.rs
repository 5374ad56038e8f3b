//! Reads and writes problem files, as specified in docs/formats.md.
//!
//! Reading detects the format from the content. Writing selects it by the path's suffix.

mod atomic;
mod chance_validation;
mod decoding;
mod detect;
mod efg;
mod labels;
mod liteefg;
mod metadata;
mod npz;
mod number;
mod options;
mod payoff_selection;
mod pomdp;
pub mod prism;
mod scanner;

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::model::pomdp::Pomdp;
use crate::model::tree::Tree;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Error, Problem, Result, SolveContext};
use decoding::Peeked;
use detect::{DetectedFormat, DetectedText};

pub use atomic::AtomicFile;
pub use options::{LoadedProblem, ProblemRef, ReadOptions};
pub use payoff_selection::{LeafPayoffRecorder, PayoffSelection};

const WRITE_BUFFER_BYTES: usize = 1 << 16;
const GZIP_LEVEL: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextFormat {
    LiteEfg,
    Efg,
}

/// Reads a problem in any supported format from a stream.
pub fn read_problem(
    input: impl Read,
    options: &ReadOptions,
    context: &SolveContext,
) -> Result<LoadedProblem> {
    let memory_limit = MemoryLimit::new(options.max_nodes);
    let Peeked { magic_bytes, mut stream } = decoding::peek_magic_bytes(input)?;
    if magic_bytes.starts_with(npz::ZIP_MAGIC) {
        // A ZIP archive's central directory is at its end, so reading needs a seekable file.
        let mut temporary_file = tempfile::tempfile()?;
        io::copy(&mut stream, &mut temporary_file)?;
        return npz::read_archive(temporary_file, options, &memory_limit, context);
    }
    let DetectedText { scanner, format } = detect::detect_format(stream, &memory_limit, context)?;
    if matches!(format, DetectedFormat::Efg | DetectedFormat::LiteEfg) {
        options.reject_pomdp_options()?;
    }
    match format {
        DetectedFormat::Efg => efg::read_efg(scanner, options),
        DetectedFormat::LiteEfg | DetectedFormat::Unknown => {
            liteefg::read_liteefg(scanner, options)
        }
        DetectedFormat::Pomdp => {
            let pomdp = pomdp::read_pomdp(scanner, options)?;
            let graph = pomdp.build_graph(options.pomdp_options, &memory_limit, context)?;
            Ok(LoadedProblem::new(Problem::Graph(graph), Vec::new()))
        }
    }
}

/// Returns the POMDP in a file without building its graph, or `None` for any other format.
pub fn load_pomdp(
    path: &Path,
    options: &ReadOptions,
    context: &SolveContext,
) -> Result<Option<Pomdp>> {
    let memory_limit = MemoryLimit::default();
    let DetectedText { scanner, format } =
        detect::detect_format(File::open(path)?, &memory_limit, context)?;
    (format == DetectedFormat::Pomdp).then(|| pomdp::read_pomdp(scanner, options)).transpose()
}

/// Reads a problem in any supported format from the file at `path`.
pub fn load_problem(
    path: &Path,
    options: &ReadOptions,
    context: &SolveContext,
) -> Result<LoadedProblem> {
    if path.is_dir() {
        return Err(Error::invalid_input("the path is a directory, not a problem file".into()));
    }
    let mut file = File::open(path)?;
    if file.metadata()?.is_file() {
        let is_archive = decoding::peek_magic_bytes(&file)?.magic_bytes.starts_with(npz::ZIP_MAGIC);
        file.rewind()?;
        if is_archive {
            return npz::read_archive(file, options, &MemoryLimit::new(options.max_nodes), context);
        }
    }
    read_problem(file, options, context)
}

/// Writes a problem in a text format. `tree` must be the unrolled form of `source.problem`.
pub fn write_text(
    tree: &Tree,
    source: ProblemRef,
    format: TextFormat,
    output: impl Write,
    context: &SolveContext,
) -> Result<()> {
    let mut output = BufWriter::with_capacity(WRITE_BUFFER_BYTES, output);
    match format {
        TextFormat::LiteEfg => liteefg::write_liteefg(tree, source, &mut output, context)?,
        TextFormat::Efg => efg::write_efg(tree, source, &mut output, context)?,
    }
    Ok(output.flush()?)
}

/// Returns the content of the problem's .npz file.
pub fn to_archive(source: ProblemRef, context: &SolveContext) -> Result<Vec<u8>> {
    let mut content = io::Cursor::new(Vec::new());
    npz::write_archive(source, &mut content, context)?;
    Ok(content.into_inner())
}

/// Reads the output of [`to_archive`]. No node limit applies, since the problem was built before.
pub fn from_archive(content: &[u8], context: &SolveContext) -> Result<LoadedProblem> {
    let input = io::Cursor::new(content);
    npz::read_archive(input, &ReadOptions::default(), &MemoryLimit::unbounded(), context)
}

/// Writes a problem atomically, in the format that the suffix of `path` selects.
pub fn save_problem(
    source: ProblemRef,
    path: &Path,
    memory_limit: &MemoryLimit,
    context: &SolveContext,
) -> Result<()> {
    let file_name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let is_compressed = file_name.ends_with(".gz");
    let uncompressed_name = file_name.strip_suffix(".gz").unwrap_or(&file_name);
    let format = match uncompressed_name.rsplit_once('.').map(|(_, suffix)| suffix) {
        Some("txt") => TextFormat::LiteEfg,
        Some("efg") => TextFormat::Efg,
        Some("npz") if !is_compressed => {
            let mut output = AtomicFile::create(path, context)?;
            npz::write_archive(source, &mut output.file, context)?;
            return output.commit(context);
        }
        _ => {
            let reason = "the suffix must be .txt, .efg, .npz, .txt.gz or .efg.gz".into();
            return Err(Error::Argument { name: "path", reason });
        }
    };
    let tree = source.problem.to_tree("a text format", memory_limit, context)?;
    let mut output = AtomicFile::create(path, context)?;
    if is_compressed {
        let mut encoder = GzEncoder::new(&mut output.file, Compression::new(GZIP_LEVEL));
        write_text(&tree, source, format, &mut encoder, context)?;
        encoder.finish()?;
    } else {
        write_text(&tree, source, format, &mut output.file, context)?;
    }
    output.commit(context)
}
