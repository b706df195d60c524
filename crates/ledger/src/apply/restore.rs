//! Loads a backup into a new cluster with any number of shards.

use allot_protocol::Signer;
use allot_protocol::pb::{Record, Rejection, RestorePart, StoredRestore, TokenKey};

use crate::Ledger;
use crate::store::{BadRecord, Key, RecordKind};

pub const UNDER_WAY: &str = "a restore is under way; if it was interrupted, run it again, on a new cluster if a shard is lost";

impl Ledger {
    /// How many shards' tokens it takes besides its own. Every restore makes that more. A bidder that
    /// is new here may have been known to any of them, so its serials begin beyond all of theirs.
    pub(super) fn earlier_shards(&self) -> u64 {
        if self.version < 2 {
            0
        } else {
            (self.signers.len() as u64).saturating_sub(1 + self.moves.moved_keys)
        }
    }

    pub(super) fn take_part(&mut self, part: RestorePart) -> Result<(), Rejection> {
        let parts = match self.restore {
            Some(restore) if restore.backup == part.backup => restore.parts,
            None if !self.has_accounts() => 0,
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
        self.restored_generation = self.restored_generation.max(part.serial_generation as u16);
        self.history.extend(part.history);
        self.add_keys(part.keys);
        for record in part.records {
            self.take_record(record)
                .map_err(|cause| Rejection::invalid(format!("the backup: {cause}")))?;
        }
        self.restore =
            Some(StoredRestore { backup: part.backup, parts: parts + 1, done: part.last });
        self.catch_up_with_time(part.last);
        Ok(())
    }

    /// Call after records have been added. With the last of them, their days and holds may end.
    pub(super) fn catch_up_with_time(&mut self, is_last: bool) {
        if is_last {
            self.begin_days();
            self.accounts.lapse_holds(self.token_time());
        }
        self.learning.epoch += u64::from(self.settings.learns());
    }

    pub(super) fn add_keys(&mut self, keys: Vec<TokenKey>) {
        self.signers.extend(keys.iter().map(Signer::new));
        self.bootstrap.get_or_insert_default().keys.extend(keys);
    }

    fn take_record(&mut self, record: Record) -> Result<(), BadRecord> {
        let key = Key::parse(&record.key).ok_or(BadRecord::Key)?;
        // A later change would be saved under the right key, beside this one.
        let is_misplaced = self.version >= 3 && !key.has_its_partition();
        if is_misplaced || !record.partition().is_some_and(|it| self.owns_partition(it)) {
            return Err(BadRecord::Key);
        }
        self.add_record(record)?;
        if let (RecordKind::Account, Some(bidder)) = (key.kind, self.accounts.find(&key.name)) {
            self.accounts.edit(bidder, |account| account.skip_serials(1));
        }

        Ok(())
    }
}
