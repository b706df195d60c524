//! What goes into a backup, and how it comes back into a new cluster with any number of shards.

use allot_wire::Signer;
use allot_wire::backup::PART_BYTES;
use allot_wire::pb::{BackupPart, Record, Rejection, RestorePart, StoredRestore};
use prost::Message;

use crate::Ledger;
use crate::record::{BadRecord, Key, Kind};

pub const UNDER_WAY: &str = "a restore is under way; if it was interrupted, run it again";

/// A checkpoint's records without the request ids, whose window ends before any restore could.
pub fn backup_parts(
    records: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>,
) -> Result<Vec<BackupPart>, BadRecord> {
    let (mut parts, mut part, mut bytes) = (Vec::new(), BackupPart::default(), 0);
    for (key, value) in records {
        match Key::parse(&key).ok_or(BadRecord::Key)?.kind {
            Kind::Plans | Kind::Verdicts => {}
            Kind::Shard => part.shard = Some(Message::decode(&value[..])?),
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

impl Ledger {
    pub fn is_restoring(&self) -> bool {
        self.restore.is_some_and(|restore| !restore.done)
    }

    /// How many shards' tokens it takes besides its own. Every restore makes that more. A bidder that
    /// is new here may have been known to any of them, so its serials begin beyond all of theirs.
    pub(crate) fn earlier_shards(&self) -> u64 {
        if self.version < 2 { 0 } else { self.signers.len().saturating_sub(1) as u64 }
    }

    pub(crate) fn take_part(&mut self, part: RestorePart) -> Result<(), Rejection> {
        let parts = match self.restore {
            Some(restore) if restore.backup == part.backup => restore.parts,
            None if self.accounts.count() == 0 => 0,
            _ => {
                return Err(Rejection::not_now(
                    "the cluster has data already; restore into a new one",
                ));
            }
        };
        if part.number != parts {
            let is_repeat = part.number < parts;
            return is_repeat.then_some(()).ok_or_else(|| Rejection::not_now("a part is missing"));
        }
        self.restore = Some(StoredRestore { backup: part.backup, parts, done: false });
        // An earlier time would revive tokens whose serials have been forgotten.
        self.pass_time(part.time, part.days);
        self.rewound = self.rewound.max(part.rewound_seconds);
        if part.traffic.is_some() {
            self.traffic = part.traffic.into();
        }
        self.signers.extend(part.keys.iter().map(Signer::new));
        self.charter.get_or_insert_default().keys.extend(part.keys);
        for record in part.records {
            self.take_record(record)
                .map_err(|cause| Rejection::invalid(format!("the backup: {cause}")))?;
        }
        if part.last {
            self.accounts.begin_days(&self.calendar, self.version);
            self.accounts.lapse_holds(self.token_time());
        }
        self.restore =
            Some(StoredRestore { backup: part.backup, parts: parts + 1, done: part.last });
        Ok(())
    }

    fn take_record(&mut self, record: Record) -> Result<(), BadRecord> {
        let key = Key::parse(&record.key).ok_or(BadRecord::Key)?;
        let is_of_bidder = !matches!(key.kind, Kind::Shard | Kind::Plans | Kind::Verdicts);
        let is_second_account =
            key.kind == Kind::Account && self.accounts.find(&key.name).is_some();
        if !is_of_bidder || is_second_account || !self.owns(&key.name.as_str().into()) {
            return Err(BadRecord::Key);
        }
        self.load(&key, &record.value)?;
        if let (Kind::Account, Some(bidder)) = (key.kind, self.accounts.find(&key.name)) {
            self.accounts.edit(bidder, |account| account.skip_serials(1));
        }
        self.restored.push((record.key, Some(record.value)));
        Ok(())
    }
}
