//! Takes bidders and wallets out of a ledger as records, and puts such records into another.

use allot_protocol::pb::Record;

use super::{BadRecord, Key, RecordKind};
use crate::state::wallet::WalletHandle;
use crate::{AccountHandle, Ledger};

/// What a move takes along. It has all the bidders of each of its wallets.
#[derive(Default)]
pub struct Contents {
    pub bidders: Vec<AccountHandle>,
    pub wallets: Vec<WalletHandle>,
    pub marks: Vec<String>,
}

impl Ledger {
    /// In key order. Nothing of the contents is unsaved afterwards.
    pub(crate) fn records_of(&mut self, contents: &Contents) -> Vec<Record> {
        let earlier = self.take_partitions_changes();
        self.unsaved.extend(earlier);
        for &bidder in &contents.bidders {
            self.accounts.edit(bidder, |it| {
                it.unsaved_days.extend(it.past.keys());
                it.breakdowns.mark_unsaved();
                it.refunds.iter_mut().for_each(|refunds| refunds.mark_unsaved());
            });
            self.bids.mark_unsaved(bidder);
            self.plan.mark_unsaved(bidder);
            self.serials.mark_unsaved(bidder);
            self.learning.mark_unsaved(bidder);
            self.frequency.mark_unsaved(bidder);
        }
        for &wallet in &contents.wallets {
            self.accounts.wallets.edit(wallet, |it| it.statement.mark_unsaved());
        }
        let mut all = self.take_partitions_changes();
        all.extend(
            contents.marks.iter().map(|id| Key::of_mark(id).with(self.wallet_marks.get(id))),
        );
        all.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let record =
            |(key, value): (_, Option<_>)| Some(Record { key, value: value?, wallet_partition: 0 });
        all.into_iter().filter_map(record).collect()
    }

    /// Forgets the contents, and deletes their records.
    pub(crate) fn remove(&mut self, contents: &Contents) {
        let records = self.records_of(contents);
        self.unsaved.extend(records.into_iter().map(|record| (record.key, None)));
        for &bidder in &contents.bidders {
            self.accounts.remove(bidder);
            self.bids.remove(bidder);
            self.plan.remove(bidder);
            self.serials.remove(bidder);
            self.learning.remove(bidder);
            self.frequency.remove(bidder);
        }
        contents.wallets.iter().for_each(|wallet| self.accounts.wallets.remove(*wallet));
        for id in &contents.marks {
            self.wallet_marks.remove(id);
        }
    }

    /// Gives a bidder an id that has no account.
    pub(crate) fn rename(&mut self, bidder: AccountHandle, id: &str) -> Result<(), BadRecord> {
        let contents = Contents { bidders: vec![bidder], ..Contents::default() };
        let records = self.records_of(&contents);
        self.remove(&contents);
        records.into_iter().try_for_each(|record| {
            let Key { kind, number, .. } = Key::parse(&record.key).ok_or(BadRecord::Key)?;
            self.add_record(Record {
                key: Key::of_bidder(kind, &id.into(), number).bytes(),
                ..record
            })
        })
    }

    /// Takes in a record that another shard or a backup has.
    pub(crate) fn add_record(&mut self, record: Record) -> Result<(), BadRecord> {
        let key = Key::parse(&record.key).filter(Key::is_of_partition).ok_or(BadRecord::Key)?;
        match key.kind {
            RecordKind::Account if self.accounts.find(&key.name).is_some() => {
                return Err(BadRecord::Twice("bidder", key.name));
            }
            RecordKind::Wallet if self.accounts.wallets.find(&key.name).is_some() => {
                return Err(BadRecord::Twice("wallet", key.name));
            }
            _ => {}
        }
        self.load(&key, &record.value)?;
        self.unsaved.push((record.key, Some(record.value)));
        Ok(())
    }
}
