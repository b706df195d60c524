use std::io::Write;
use std::path::{Path, PathBuf};

use allot_api::v1::BackupRequest;
use anyhow::{Context, Result};
use serde_json::json;
use tempfile::NamedTempFile;

use crate::connect::Global;
use crate::output;

/// Save the whole cluster to a file, while it serves
#[derive(clap::Args)]
#[command(after_help = "The file holds the keys that sign tokens, so only its owner can read it.

Example:
  allot backup monday.allot")]
pub struct Args {
    /// It is replaced only once the new backup is whole
    file: PathBuf,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let cannot_write = || format!("cannot write {}", self.file.display());
        let folder = self.file.parent().filter(|it| *it != "").unwrap_or(Path::new("."));
        let mut chunks =
            global.connect().await?.admin().backup(BackupRequest {}).await?.into_inner();
        let mut draft = NamedTempFile::new_in(folder).with_context(cannot_write)?;
        let progress = output::progress("bytes", None);
        while let Some(reply) = chunks.message().await? {
            draft.write_all(&reply.chunk).with_context(cannot_write)?;
            progress.inc(reply.chunk.len() as u64);
        }
        let bytes = progress.position();
        drop(progress);
        let keep = || {
            draft.as_file().sync_all()?;
            draft.persist(&self.file)?;
            std::fs::File::open(folder)?.sync_all()
        };
        keep().with_context(cannot_write)?;
        if global.json {
            return output::json(json!({ "bytes": bytes }));
        }
        output::line(format!("Saved {} bytes to {}.", output::count(bytes), self.file.display()))
    }
}
