//! What the rest of the folder does with plain files.

use std::fs::{self, File};
use std::io::{Result, Write};
use std::path::{Path, PathBuf};

/// Syncs a file, or a folder's list of names.
pub fn sync(path: &Path) -> Result<()> {
    observed(path, || File::open(path)?.sync_all())
}

/// Every sync goes through here, so that a test can cut the power at each one.
pub fn observed(_path: &Path, sync: impl FnOnce() -> Result<()>) -> Result<()> {
    #[cfg(test)]
    super::power_cuts::before_sync(_path)?;
    sync()
}

/// The name under which [`replace`] writes a file first.
pub fn draft_of(name: &str) -> String {
    format!("{name}.new")
}

/// Gives a file new content in one atomic step. Synced.
pub fn replace(folder: &Path, name: &str, content: &str) -> Result<()> {
    let draft = folder.join(draft_of(name));
    let mut file = File::create(&draft)?;
    file.write_all(content.as_bytes())?;
    observed(&draft, || file.sync_all())?;
    fs::rename(draft, folder.join(name))?;
    sync(folder)
}

/// Makes the next read of a file come from the disk. After a failed sync, Linux keeps pages in its
/// cache that it will never write.
pub fn sync_and_evict(path: &Path) -> Result<()> {
    sync(path)?;
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(File::open(path)?, 0, None, rustix::fs::Advice::DontNeed)?;
    Ok(())
}

pub fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
}

/// The bytes in a file, or under a folder. What is deleted meanwhile counts for nothing.
pub fn size_of(path: &Path) -> Result<u64> {
    match path.metadata() {
        Ok(found) if found.is_dir() => files_in(path)?.iter().map(|it| size_of(it)).sum(),
        found => Ok(found.map_or(0, |file| file.len())),
    }
}

/// Copies a file, or a folder with all that is in it.
pub fn copy(from: &Path, to: &Path) -> Result<()> {
    if !from.is_dir() {
        return fs::copy(from, to).map(drop);
    }
    fs::create_dir(to)?;
    fs::read_dir(from)?.try_for_each(|entry| {
        let name = entry?.file_name();
        copy(&from.join(&name), &to.join(name))
    })
}
