//! What goes into a backup.

use std::collections::BTreeSet;

use allot_backup::PART_BYTES;
use allot_protocol::pb::{BackupPart, Record, StoredAccount};
use allot_protocol::{Partition, wallet_key};
use foldhash::HashMap;
use prost::Message;

use super::{BadRecord, Key, RecordKind};

const MARKS_PER_PART: usize = 1000;

/// A checkpoint's records without the request ids, whose window ends before any restore could. The
/// first part has what belongs to the whole shard. The records must be in key order.
pub fn backup_parts(
    records: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>,
) -> Result<Vec<BackupPart>, BadRecord> {
    let (mut parts, mut part, mut bytes) = (Vec::<BackupPart>::new(), BackupPart::default(), 0);
    let (mut wallet_partitions, mut unmarked) = (HashMap::default(), BTreeSet::new());
    for (key, value) in records {
        let parsed = Key::parse(&key).ok_or(BadRecord::Key)?;
        if parsed.kind == RecordKind::Account {
            let wallet =
                Some(StoredAccount::decode(&value[..])?.wallet).filter(|it| !it.is_empty());
            let partition = wallet.map(|id| Partition::number_of_wallet(Some(wallet_key(&id))));
            wallet_partitions.extend(partition.map(|it| (parsed.name.clone(), it)));
            unmarked.extend(partition.map(|_| parsed.name.clone()));
        } else if parsed.kind == RecordKind::WalletMark {
            unmarked.remove(&parsed.name);
        }
        match parsed.kind {
            RecordKind::RequestIds | RecordKind::ChargeResults | RecordKind::MovePart => {}
            RecordKind::Shard => {
                parts.first_mut().unwrap_or(&mut part).shard = Some(Message::decode(&value[..])?)
            }
            _ => {
                bytes += key.len() + value.len();
                let of_wallet =
                    wallet_partitions.get(&parsed.name).filter(|_| parsed.is_of_account());
                part.records.push(Record {
                    key,
                    value,
                    wallet_partition: of_wallet.copied().unwrap_or(0),
                });
            }
        }
        if bytes >= PART_BYTES {
            parts.push(std::mem::take(&mut part));
            bytes = 0;
        }
    }
    parts.push(part);
    // The checkpoint of a bidder's id's shard may be from before the id was reserved.
    let marks: Vec<_> = unmarked
        .iter()
        .map(|id| Record { key: Key::of_mark(id).bytes(), ..Record::default() })
        .collect();
    let pages = marks.chunks(MARKS_PER_PART);
    parts.extend(pages.map(|records| BackupPart { records: records.into(), shard: None }));
    Ok(parts)
}
