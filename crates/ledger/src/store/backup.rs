//! What goes into a backup.

use allot_backup::PART_BYTES;
use allot_protocol::pb::{BackupPart, Record};
use prost::Message;

use super::{BadRecord, Key, RecordKind};

/// A checkpoint's records without the request ids, whose window ends before any restore could. The
/// first part has what belongs to the whole shard.
pub fn backup_parts(
    records: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>,
) -> Result<Vec<BackupPart>, BadRecord> {
    let (mut parts, mut part, mut bytes) = (Vec::<BackupPart>::new(), BackupPart::default(), 0);
    for (key, value) in records {
        match Key::parse(&key).ok_or(BadRecord::Key)?.kind {
            RecordKind::RequestIds | RecordKind::ChargeResults | RecordKind::MovePart => {}
            RecordKind::Shard => {
                parts.first_mut().unwrap_or(&mut part).shard = Some(Message::decode(&value[..])?)
            }
            _ => {
                bytes += key.len() + value.len();
                part.records.push(Record { key, value });
            }
        }
        if bytes >= PART_BYTES {
            parts.push(std::mem::take(&mut part));
            bytes = 0;
        }
    }
    parts.push(part);
    Ok(parts)
}
