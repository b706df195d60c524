//! A backup, from its file to a ledger that serves. An input is a file without its checksum.

use std::collections::BTreeMap;

use allot_ledger::Ledger;
use allot_protocol::pb::command::Kind as Command;
use allot_protocol::pb::{BackupPart, RestorePart};
use sha2::{Digest, Sha256};

use crate::market::Shard;

pub fn run(input: &[u8]) {
    let _ = allot_backup::read(input);
    let file = [input, &Sha256::digest(input)].concat();
    let Ok(backup) = allot_backup::read(&file) else { return };
    load_as_checkpoint(&backup.parts);
    let mut shard = Shard::new();
    let headers = backup.parts.iter().filter_map(|part| part.shard.as_ref());
    if let Some(settings) = headers.filter_map(|header| header.settings).next() {
        shard.apply(Command::Configure(settings));
    }
    shard.apply(Command::Restore(restore_part(backup.parts)));
    if !shard.ledger.is_restoring() {
        shard.read_all();
        shard.wait(24 * 3600);
        shard.restart();
    }
}

fn load_as_checkpoint(parts: &[BackupPart]) {
    let records = parts.iter().flat_map(|part| &part.records);
    let records: BTreeMap<_, _> = records.map(|record| (&record.key, &record.value)).collect();
    let _ = Ledger::from_records(records);
}

/// What a router sends to a cluster of one shard, as a single part.
fn restore_part(parts: Vec<BackupPart>) -> RestorePart {
    let mut whole = RestorePart { last: true, ..RestorePart::default() };
    for part in parts {
        if let Some(header) = part.shard {
            whole.time = whole.time.max(header.time);
            whole.rewound_seconds = whole.rewound_seconds.max(header.rewound_seconds);
            whole.traffic = whole.traffic.or(header.traffic);
            whole.days.extend(header.days);
            whole.history.extend(header.history);
            whole.keys.extend(header.bootstrap.unwrap_or_default().keys);
        }
        whole.records.extend(part.records);
    }
    whole
}
