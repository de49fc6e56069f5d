//! Writing a command's files so that none is lost or left half done.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::failure::Failure;
use crate::output::NewFile;

pub(super) const PRIVATE: u32 = 0o600;
pub(super) const PUBLIC: u32 = 0o644;

/// Creates both files or neither, each from its path, text and mode. It overwrites nothing.
pub(super) fn create_pair(files: [(&Path, &str, u32); 2]) -> Result<(), Failure> {
    let [(first_path, ..), _] = files;
    let [first, second] = files.map(|(path, text, mode)| draft(path, text, mode));
    let (first, second) = (first?, second?);
    first.finish()?;
    second.finish().inspect_err(|_| {
        let _ = fs::remove_file(first_path);
    })
}

/// Replaces a file in one step. A link to it stays a link.
pub(super) fn replace(path: &Path, text: &str) -> Result<(), Failure> {
    let target = fs::canonicalize(path).map_err(|cause| Failure::file(path, cause))?;
    let mut file = NewFile::replace(&target)?;
    file.write(text.as_bytes())?;
    file.finish()
}

fn draft(path: &Path, text: &str, mode: u32) -> Result<NewFile, Failure> {
    let unwritable = |cause| Failure::file(path, cause);
    path.parent().map_or(Ok(()), fs::create_dir_all).map_err(unwritable)?;
    let mut file = NewFile::create(path)?;
    file.write(text.as_bytes())?;
    fs::set_permissions(file.draft(), Permissions::from_mode(mode)).map_err(unwritable)?;
    Ok(file)
}
