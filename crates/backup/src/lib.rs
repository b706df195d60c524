//! The backup file: a first line with the format's version, then [`BackupPart`]s, each after its
//! length as a varint, then the SHA-256 of all that.

use prost::Message;
use sha2::{Digest, Sha256};

use allot_protocol::pb::BackupPart;

/// About how many bytes of records go into one part.
pub const PART_BYTES: usize = 1 << 20;

const TITLE: &str = "allot backup ";
const FORMAT: u32 = 1;
const CHECKSUM_BYTES: usize = 32;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadBackup {
    #[error("the file is not an Allot backup")]
    NotABackup,
    #[error("the backup has format {0}, and this version reads up to {FORMAT}; use a later one")]
    Newer(u32),
    #[error("the backup does not match its checksum: it is damaged or cut short")]
    Damaged,
}

/// Makes the file piece by piece.
pub struct Writer(Sha256);

impl Writer {
    /// Also gives the file's first bytes.
    pub fn new() -> (Self, Vec<u8>) {
        let title = format!("{TITLE}{FORMAT}\n").into_bytes();
        (Self(Sha256::new_with_prefix(&title)), title)
    }

    pub fn part(&mut self, part: &BackupPart) -> Vec<u8> {
        let bytes = part.encode_length_delimited_to_vec();
        self.0.update(&bytes);
        bytes
    }

    pub fn finish(self) -> Vec<u8> {
        self.0.finalize().to_vec()
    }
}

/// A file that has been checked.
#[derive(Debug, PartialEq)]
pub struct Backup {
    /// Tells it from other backups.
    pub id: u64,
    pub parts: Vec<BackupPart>,
}

pub fn read(file: &[u8]) -> Result<Backup, BadBackup> {
    let title = file.split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default();
    let format =
        str::from_utf8(title).ok().and_then(|it| it.strip_prefix(TITLE)?.trim().parse().ok());
    match format.ok_or(BadBackup::NotABackup)? {
        format if format > FORMAT => return Err(BadBackup::Newer(format)),
        _ => {}
    }
    let (content, checksum) =
        file.split_last_chunk::<CHECKSUM_BYTES>().ok_or(BadBackup::Damaged)?;
    if Sha256::digest(content)[..] != *checksum {
        return Err(BadBackup::Damaged);
    }
    let (mut rest, mut parts) = (content.get(title.len()..).ok_or(BadBackup::Damaged)?, Vec::new());
    while !rest.is_empty() {
        parts.push(BackupPart::decode_length_delimited(&mut rest).map_err(|_| BadBackup::Damaged)?);
    }
    Ok(Backup { id: u64::from_le_bytes(std::array::from_fn(|at| checksum[at])), parts })
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use allot_protocol::pb::Record;

    #[test]
    fn a_backup_that_is_changed_or_cut_anywhere_is_refused() {
        let part = BackupPart {
            shard: None,
            records: vec![Record { key: vec![1], value: vec![2], wallet_partition: 0 }],
        };
        let (mut writer, title) = Writer::new();
        let file = [title, writer.part(&part), writer.finish()].concat();
        assert_eq!(read(&file).unwrap().parts, [part]);
        for at in 0..file.len() {
            let mut changed = file.clone();
            changed[at] ^= 1;
            assert!(read(&changed).is_err() && read(&file[..at]).is_err(), "byte {at}");
        }
        assert_eq!(read(b"allot backup 2\n"), Err(BadBackup::Newer(2)));
    }

    proptest! {
        #[test]
        fn a_backup_has_the_parts_that_were_written(
            parts in vec(vec(any::<(Vec<u8>, Vec<u8>)>(), 0..4), 0..4)
        ) {
            let parts = Vec::from_iter(parts.into_iter().map(|records| BackupPart {
                shard: None,
                records: records.into_iter().map(|(key, value)| Record { key, value, wallet_partition: 0 }).collect(),
            }));
            let (mut writer, mut file) = Writer::new();
            parts.iter().for_each(|part| file.extend(writer.part(part)));
            file.extend(writer.finish());
            prop_assert_eq!(read(&file).unwrap().parts, parts);
        }

        #[test]
        fn a_right_checksum_over_other_bytes_is_refused_or_read(content in any::<Vec<u8>>()) {
            let content = [b"allot backup 1\n", &content[..]].concat();
            let file = [&content[..], &Sha256::digest(&content)].concat();
            prop_assert!(matches!(read(&file), Ok(_) | Err(BadBackup::Damaged)));
        }
    }
}
