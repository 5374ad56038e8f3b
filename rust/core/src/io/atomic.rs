//! Atomic file replacement, for every file that irrs writes.
//!
//! On Linux the content goes to an unnamed file, which the kernel frees if the process is killed.
//! The file gets a staging name only for the final rename. Without `O_TMPFILE` the content is
//! written under the staging name. The staging name depends only on the target, and the writer
//! holds a lock on the file, so the next save of the target detects and removes the file of a
//! killed process.

use std::fs::{self, File, Metadata, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::{Result, SolveContext};

const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(10);
/// With four bytes for each character, the staging name stays within 255 bytes.
const MAX_STEM_LENGTH: usize = 60;

/// A file that replaces its target on [`Self::commit`], and is discarded if it is dropped before.
pub struct AtomicFile {
    pub file: File,
    target: PathBuf,
    staging_path: PathBuf,
    is_unnamed: bool,
}

impl AtomicFile {
    /// Follows symbolic links in `path`. An existing file must be writable, and keeps its
    /// permissions.
    pub fn create(path: &Path, context: &SolveContext) -> Result<Self> {
        let ResolvedTarget { path: target, permissions } = resolve_target(path)?;
        let name = target.file_name().unwrap_or_default().to_string_lossy();
        let stem: String = name.chars().take(MAX_STEM_LENGTH).collect();
        let staging_path = target.with_file_name(format!(".{stem}.partial"));
        let (file, is_unnamed) = match create_unnamed_file(&target) {
            Some(file) => (file, true),
            None => (create_named_file(&staging_path, context)?, false),
        };
        let atomic_file = Self { file, target, staging_path, is_unnamed };
        if let Some(permissions) = permissions {
            atomic_file.file.set_permissions(permissions)?;
        }
        Ok(atomic_file)
    }

    pub fn commit(self, context: &SolveContext) -> Result<()> {
        self.file.sync_all()?;
        if self.is_unnamed {
            wait_for_lock(&self.file, context)?;
            claim_path(&self.staging_path, |path| link_unnamed_file(&self.file, path), context)?;
        }
        if !is_linked_at(&self.file, &self.staging_path) {
            return Err(io::Error::other("another process removed the temporary file").into());
        }
        Ok(fs::rename(&self.staging_path, &self.target)?)
    }
}

impl Drop for AtomicFile {
    fn drop(&mut self) {
        if is_linked_at(&self.file, &self.staging_path) {
            _ = fs::remove_file(&self.staging_path);
        }
    }
}

struct ResolvedTarget {
    /// The path after following symbolic links.
    path: PathBuf,
    /// The file's permissions, or `None` if the file does not exist.
    permissions: Option<Permissions>,
}

fn resolve_target(path: &Path) -> io::Result<ResolvedTarget> {
    let permissions = match path.metadata() {
        Ok(metadata) if !metadata.is_file() => return Err(io::Error::other("not a regular file")),
        // Opening for append fails on a write-protected file, and modifies nothing.
        Ok(metadata) => {
            File::options().append(true).open(path).map(|_| Some(metadata.permissions()))?
        }
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(error),
    };
    // A cycle of links has already made `metadata` fail.
    let mut target = path.to_owned();
    while let Ok(link) = target.read_link() {
        target = target.with_file_name("").join(link);
    }
    Ok(ResolvedTarget { path: target, permissions })
}

/// Returns `None` if the file system lacks `O_TMPFILE`, or if /proc, which linking needs, is
/// absent.
#[cfg(target_os = "linux")]
fn create_unnamed_file(target: &Path) -> Option<File> {
    use rustix::fs::{Mode, OFlags};
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let descriptor = rustix::fs::open(target.with_file_name("."), flags, Mode::from(0o666)).ok()?;
    Path::new("/proc/self/fd").is_dir().then(|| descriptor.into())
}

#[cfg(target_os = "linux")]
fn link_unnamed_file(file: &File, path: &Path) -> io::Result<()> {
    use rustix::fs::{AtFlags, CWD, linkat};
    let source = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file));
    Ok(linkat(CWD, source, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
}

#[cfg(not(target_os = "linux"))]
fn create_unnamed_file(_: &Path) -> Option<File> {
    None
}

#[cfg(not(target_os = "linux"))]
fn link_unnamed_file(_: &File, _: &Path) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

/// Creates and locks the staging file.
fn create_named_file(path: &Path, context: &SolveContext) -> Result<File> {
    loop {
        let file = claim_path(path, |path| File::create_new(path), context)?;
        wait_for_lock(&file, context)?;
        // Until the file is locked, a concurrent save may remove it as stale.
        if is_linked_at(&file, path) {
            return Ok(file);
        }
    }
}

/// Calls `create` until `path` is free. Waits for a concurrent save, and removes a stale file.
fn claim_path<T>(
    path: &Path,
    create: impl Fn(&Path) -> io::Result<T>,
    context: &SolveContext,
) -> Result<T> {
    loop {
        match create(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            result => return Ok(result?),
        }
        if path.symlink_metadata().is_ok_and(|metadata| !metadata.is_file()) {
            let message = format!("the temporary path {} is not a regular file", path.display());
            return Err(io::Error::other(message).into());
        }
        // NFS grants an exclusive lock only on a file that is open for writing.
        let existing_file = match File::options().write(true).open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            result => result?,
        };
        wait_for_lock(&existing_file, context)?;
        if is_linked_at(&existing_file, path) {
            fs::remove_file(path)?;
        }
    }
}

/// Returns immediately on a file system without locks, where `commit` detects a concurrent save.
fn wait_for_lock(file: &File, context: &SolveContext) -> Result<()> {
    while let Err(TryLockError::WouldBlock) = file.try_lock() {
        context.report_and_check(0)?;
        std::thread::sleep(LOCK_POLL_INTERVAL);
    }
    Ok(())
}

fn is_linked_at(file: &File, path: &Path) -> bool {
    #[cfg(unix)]
    let get_file_id = |metadata: Metadata| {
        use std::os::unix::fs::MetadataExt;
        (metadata.dev(), metadata.ino())
    };
    #[cfg(not(unix))]
    let get_file_id = |metadata: Metadata| (metadata.created().ok(), metadata.len());
    let file_id = file.metadata().map(get_file_id).ok();
    file_id.is_some() && file_id == path.symlink_metadata().map(get_file_id).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn create_named_replaces_stale_staging_file() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join(".a.partial");
        fs::write(&path, "stale").unwrap();
        let file = create_named_file(&path, &SolveContext::default()).unwrap();
        assert!(is_linked_at(&file, &path));
        assert_eq!(file.metadata().unwrap().len(), 0);
        assert!(matches!(File::open(&path).unwrap().try_lock(), Err(TryLockError::WouldBlock)));
    }
}
