//! The files of the log, as raft-engine reaches them.
//!
//! raft-engine panics when a sync fails. So the failure is kept from it, and noted for the log to
//! report. From then on no file is made, renamed or deleted.

use std::io::{Error, Result};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use raft_engine::env::{DefaultFileSystem, FileSystem, Handle, Permission};

use super::files::{observed, sync};

type Plain = <DefaultFileSystem as FileSystem>::Handle;

#[derive(Default)]
pub struct LogFiles {
    failed_sync: Arc<OnceLock<String>>,
}

pub struct LogFile {
    file: Arc<Plain>,
    path: PathBuf,
    failed_sync: Arc<OnceLock<String>>,
}

impl LogFiles {
    /// Fails if any sync has failed.
    pub fn check(&self) -> Result<()> {
        self.failed_sync.get().map_or(Ok(()), |cause| Err(Error::other(cause.clone())))
    }

    fn wrap(&self, file: Plain, path: &Path) -> LogFile {
        LogFile { file: file.into(), path: path.into(), failed_sync: self.failed_sync.clone() }
    }
}

impl FileSystem for LogFiles {
    type Handle = LogFile;
    type Reader = <DefaultFileSystem as FileSystem>::Reader;
    type Writer = <DefaultFileSystem as FileSystem>::Writer;

    fn create<P: AsRef<Path>>(&self, path: P) -> Result<LogFile> {
        self.check()?;
        let file = DefaultFileSystem.create(&path)?;
        // raft-engine does not do this for its first files.
        path.as_ref().parent().map(sync).transpose()?;
        Ok(self.wrap(file, path.as_ref()))
    }

    fn open<P: AsRef<Path>>(&self, path: P, permission: Permission) -> Result<LogFile> {
        Ok(self.wrap(DefaultFileSystem.open(&path, permission)?, path.as_ref()))
    }

    fn delete<P: AsRef<Path>>(&self, path: P) -> Result<()> {
        self.check().and_then(|()| DefaultFileSystem.delete(path))
    }

    fn rename<P: AsRef<Path>>(&self, from: P, to: P) -> Result<()> {
        self.check().and_then(|()| DefaultFileSystem.rename(from, to))
    }

    fn new_reader(&self, handle: Arc<LogFile>) -> Result<Self::Reader> {
        DefaultFileSystem.new_reader(Arc::clone(&handle.file))
    }

    fn new_writer(&self, handle: Arc<LogFile>) -> Result<Self::Writer> {
        DefaultFileSystem.new_writer(Arc::clone(&handle.file))
    }
}

impl Handle for LogFile {
    fn truncate(&self, offset: usize) -> Result<()> {
        self.file.truncate(offset)
    }

    fn file_size(&self) -> Result<usize> {
        self.file.file_size()
    }

    fn sync(&self) -> Result<()> {
        // raft-engine's own error has only the name of the call.
        let sync = || self.file.sync().map_err(|_| Error::last_os_error());
        if let Err(error) = observed(&self.path, sync) {
            self.failed_sync.get_or_init(|| format!("a sync of the log failed: {error}"));
        }
        Ok(())
    }
}
