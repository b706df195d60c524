//! Loads a backup into a new cluster with any number of shards.

use allot_protocol::Signer;
use allot_protocol::pb::{Record, Rejection, RestorePart, StoredRestore};

use crate::Ledger;
use crate::store::{BadRecord, Key, RecordKind};

pub const UNDER_WAY: &str = "a restore is under way; if it was interrupted, run it again";

impl Ledger {
    /// How many shards' tokens it takes besides its own. Every restore makes that more. A bidder that
    /// is new here may have been known to any of them, so its serials begin beyond all of theirs.
    pub(super) fn earlier_shards(&self) -> u64 {
        if self.version < 2 { 0 } else { self.signers.len().saturating_sub(1) as u64 }
    }

    pub(super) fn take_part(&mut self, part: RestorePart) -> Result<(), Rejection> {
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
        if let Some(traffic) = part.traffic {
            self.traffic = traffic.into();
        }
        self.signers.extend(part.keys.iter().map(Signer::new));
        self.bootstrap.get_or_insert_default().keys.extend(part.keys);
        for record in part.records {
            self.take_record(record)
                .map_err(|cause| Rejection::invalid(format!("the backup: {cause}")))?;
        }
        if part.last {
            self.accounts.begin_days(&self.calendar, self.version);
            self.accounts.lapse_holds(self.token_time());
        }
        self.learning.epoch += u64::from(self.settings.learns());
        self.restore =
            Some(StoredRestore { backup: part.backup, parts: parts + 1, done: part.last });
        Ok(())
    }

    fn take_record(&mut self, record: Record) -> Result<(), BadRecord> {
        let key = Key::parse(&record.key).ok_or(BadRecord::Key)?;
        let is_of_bidder = !matches!(
            key.kind,
            RecordKind::Shard | RecordKind::RequestIds | RecordKind::ChargeResults
        );
        let is_second_account =
            key.kind == RecordKind::Account && self.accounts.find(&key.name).is_some();
        if !is_of_bidder || is_second_account || !self.owns(&key.name) {
            return Err(BadRecord::Key);
        }
        self.load(&key, &record.value)?;
        if let (RecordKind::Account, Some(bidder)) = (key.kind, self.accounts.find(&key.name)) {
            self.accounts.edit(bidder, |account| account.skip_serials(1));
        }
        self.restored.push((record.key, record.value));
        Ok(())
    }
}
