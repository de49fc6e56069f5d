//! Writing files so that none is lost or left half done.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::NamedTempFile;

use crate::failure::Failure;

pub(super) struct NewFile<'a> {
    path: &'a Path,
    text: &'a str,
    mode: u32,
}

impl<'a> NewFile<'a> {
    pub(super) fn private(path: &'a Path, text: &'a str) -> Self {
        Self { path, text, mode: 0o600 }
    }

    pub(super) fn public(path: &'a Path, text: &'a str) -> Self {
        Self { path, text, mode: 0o644 }
    }

    fn create(&self) -> io::Result<()> {
        fs::create_dir_all(folder_of(self.path))?;
        let staged = stage(self.path, self.text, Permissions::from_mode(self.mode))?;
        staged.persist_noclobber(self.path)?;
        File::open(folder_of(self.path))?.sync_all()
    }
}

/// Creates all of `files` or none, and overwrites nothing.
pub(super) fn create(files: &[NewFile<'_>]) -> Result<(), Failure> {
    for (created, file) in files.iter().enumerate() {
        let Err(cause) = file.create() else { continue };
        for earlier in files.iter().take(created) {
            let _ = fs::remove_file(earlier.path);
        }
        return Err(match cause.kind() {
            ErrorKind::AlreadyExists => Failure::file(
                file.path,
                "it exists, and is never overwritten; choose another place",
            ),
            _ => Failure::file(file.path, cause),
        });
    }
    Ok(())
}

/// Replaces a file in one step. It keeps its permissions, and a link to it stays a link.
pub(super) fn replace(path: &Path, text: &str) -> Result<(), Failure> {
    let replace = || -> io::Result<()> {
        let path = fs::canonicalize(path)?;
        stage(&path, text, fs::metadata(&path)?.permissions())?.persist(&path)?;
        File::open(folder_of(&path))?.sync_all()
    };
    replace().map_err(|cause| Failure::file(path, cause))
}

/// A hidden file beside `path`, which only its owner can read until it is complete.
fn stage(path: &Path, text: &str, permissions: Permissions) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::new_in(folder_of(path))?;
    file.write_all(text.as_bytes())?;
    file.as_file().set_permissions(permissions)?;
    file.as_file().sync_all()?;
    Ok(file)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
