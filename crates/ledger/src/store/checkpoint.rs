//! Saves what has changed in a ledger, and loads a ledger from its records.

use allot_api::v1::{BidList, EventKind};
use allot_auction::BidderId;
use allot_protocol::pb::{BidderPlan, StoredSerials, StoredShard};
use allot_protocol::version;
use prost::Message;

use super::convert::{load_placements, save_placements};
use super::{
    BadRecord, Change, Key, RecordKind, account, breakdown, days_of, learning, wallet, zone_day,
};
use crate::Ledger;
use crate::state::breakdown::Dimension;
use crate::state::serials::SerialPage;

/// The shares or counts in one record. It keeps values small, which sled needs.
const PAGE_ITEMS: usize = 64;
/// Where the serials of each kind of event are kept.
const EVENT_RECORDS: [(EventKind, RecordKind); 3] = [
    (EventKind::Impression, RecordKind::Impressions),
    (EventKind::Click, RecordKind::Clicks),
    (EventKind::Conversion, RecordKind::Conversions),
];

impl Ledger {
    /// The records that have changed since the last call. Of two with one key, the later counts.
    pub fn take_changes(&mut self) -> Vec<Change> {
        let mut changes = std::mem::take(&mut self.unsaved);
        changes.push(Key::of_shard().with(Some(&self.stored_shard())));
        changes.append(&mut self.take_partitions_changes());
        for (kind, map) in [
            (RecordKind::RequestIds, &mut self.request_ids),
            (RecordKind::ChargeResults, &mut self.charge_results),
        ] {
            changes.extend(
                map.take_unsaved().map(|(id, page)| (Key::of_page(kind, id).bytes(), page)),
            );
        }
        changes
    }

    pub(super) fn take_partitions_changes(&mut self) -> Vec<Change> {
        let mut changes = Vec::new();
        self.accounts.save(|it| account::save(it, &mut changes));
        self.accounts.wallets.save(|it| wallet::save(it, &mut changes));
        for (bidder, pages) in self.bids.take_unsaved() {
            let (id, bids) = (&self.accounts[bidder].id, self.bids.of(bidder));
            changes.extend(pages.into_iter().map(|number| {
                let page = bids.page(number).map(|it| BidList { bids: it.into() });
                Key::of_bidder(RecordKind::Bids, id, number as u64).with(page.as_ref())
            }));
        }
        for (bidder, stored) in self.plan.take_unsaved() {
            let (id, shares) = (&self.accounts[bidder].id, self.plan.shares(bidder));
            changes.extend(pages(RecordKind::Plan, id, shares, stored, |page| BidderPlan {
                shares: page.iter().map(Into::into).collect(),
                ..BidderPlan::default()
            }));
        }
        for ((bidder, event, number), page) in self.serials.take_unsaved() {
            let Some((_, kind)) = EVENT_RECORDS.into_iter().find(|it| it.0 == event) else {
                continue;
            };
            let page = page.map(|it| StoredSerials { until: it.until, bits: it.bits.clone() });
            changes
                .push(Key::of_bidder(kind, &self.accounts[bidder].id, number).with(page.as_ref()));
        }
        self.learning.save(|bidder, own, stored| {
            let (id, mut bids) = (&self.accounts[bidder].id, Vec::from_iter(&own.bids));
            bids.sort_unstable_by_key(|it| it.0);
            changes
                .push(Key::of_bidder(RecordKind::Learning, id, 0).with(Some(&learning::save(own))));
            changes.extend(pages(RecordKind::BidCounts, id, &bids, stored, learning::save_bids));
        });
        for (bidder, number, page) in self.frequency.take_unsaved() {
            let key =
                Key::of_bidder(RecordKind::CappedPlacements, &self.accounts[bidder].id, number);
            changes.push(key.with(page.map(save_placements).as_ref()));
        }
        changes
    }

    fn stored_shard(&self) -> StoredShard {
        StoredShard {
            bootstrap: self.bootstrap.clone(),
            settings: Some(*self.settings),
            time: self.now,
            days: self.calendar.days().map(|(zone, day)| zone_day(zone, day)).collect(),
            restore: self.restore,
            monotonic_time: self.monotonic,
            interval: self.interval,
            traffic: Some((&self.traffic).into()),
            version: self.version,
            cluster: self.cluster.clone(),
            rewound_seconds: self.rewound,
            next_plan_part: self.plan.next_part,
            learning_since: self.learning.since,
            moves: Some(self.moves.clone()).filter(|it| *it != Default::default()),
            pinned_leader: self.pinned_leader,
            history: self.history.quarters().into(),
            signing_key: self.signing_key,
            serial_generation: self.serial_generation().into(),
        }
    }

    /// The version of a ledger's records. Check it first, since later ones may not be readable.
    pub fn version_of<'a>(mut records: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> u32 {
        let key = Key::of_shard().bytes();
        let shard = records.find(|it| it.0 == key).and_then(|it| StoredShard::decode(it.1).ok());
        version::read(shard.map_or(0, |shard| shard.version))
    }

    /// Rebuilds a ledger from all its records, in key order.
    pub fn from_records<B: AsRef<[u8]>>(
        records: impl IntoIterator<Item = (B, B)>,
    ) -> Result<Self, BadRecord> {
        let mut ledger = Self::default();
        for (key, value) in records {
            ledger.load(&Key::parse(key.as_ref()).ok_or(BadRecord::Key)?, value.as_ref())?;
        }
        // Loading a day counts as a change to its account, but these are saved already.
        ledger.accounts.save(|_| {});
        ledger.accounts.wallets.save(|_| {});
        Ok(ledger)
    }

    pub(super) fn load(&mut self, key: &Key, value: &[u8]) -> Result<(), BadRecord> {
        let bidder =
            self.accounts.find(&key.name).ok_or_else(|| BadRecord::Orphan(key.name.clone()));
        match key.kind {
            RecordKind::Shard => self.load_shard(Message::decode(value)?)?,
            RecordKind::Account => {
                let bidder = self
                    .accounts
                    .insert(account::load(key.name.as_str().into(), Message::decode(value)?));
                self.frequency.follow(bidder, &self.accounts[bidder]);
            }
            RecordKind::Learning => {
                learning::load(self.learning.load(bidder?), Message::decode(value)?)
            }
            RecordKind::BidCounts => {
                learning::load_bids(self.learning.load(bidder?), &Message::decode(value)?)
            }
            RecordKind::CappedPlacements => {
                self.frequency.load(bidder?, key.number, load_placements(Message::decode(value)?))
            }
            RecordKind::Bids => self.bids.append(bidder?, BidList::decode(value)?.bids),
            RecordKind::Plan => {
                self.plan
                    .load(bidder?, BidderPlan::decode(value)?.shares.into_iter().map(Into::into));
            }
            RecordKind::Day => {
                let day = Message::decode(value)?;
                self.accounts.edit(bidder?, |it| account::load_day(it, day));
            }
            RecordKind::Refund => {
                let refund = Message::decode(value)?;
                self.accounts.edit(bidder?, |account| {
                    let refunds = account.refunds.get_or_insert_default();
                    refunds.push(refund);
                    refunds.take_unsaved();
                });
            }
            RecordKind::Breakdown => breakdown::load(
                self.accounts.edit_breakdowns(bidder?),
                key.number,
                &Message::decode(value)?,
            )?,
            RecordKind::FormerBid | RecordKind::FormerWallet => {
                let dimension = if key.kind == RecordKind::FormerBid {
                    Dimension::Bid
                } else {
                    Dimension::Wallet
                };
                self.accounts
                    .edit_breakdowns(bidder?)
                    .load_name((dimension, key.number), Message::decode(value)?);
            }
            RecordKind::WalletMark => {
                drop(self.wallet_marks.insert(key.name.clone(), Message::decode(value)?))
            }
            RecordKind::Wallet => {
                let (stored, place) =
                    (Message::decode(value)?, self.accounts.wallets.place_of(&key.name));
                self.accounts.wallets.edit(place, |it| wallet::load(it, stored));
            }
            RecordKind::Statement => {
                let (stored, found) =
                    (Message::decode(value)?, self.accounts.wallets.find(&key.name));
                self.accounts
                    .wallets
                    .edit(found.ok_or(BadRecord::Key)?, |it| wallet::load_lines(it, stored));
            }
            RecordKind::Impressions | RecordKind::Clicks | RecordKind::Conversions => {
                let (event, _) =
                    EVENT_RECORDS.into_iter().find(|it| it.1 == key.kind).ok_or(BadRecord::Key)?;
                let StoredSerials { until, bits } = Message::decode(value)?;
                self.serials.load((bidder?, event, key.number), SerialPage { until, bits });
            }
            RecordKind::MovePart => self.move_parts.push(value.into()),
            RecordKind::RequestIds => self.request_ids.load(key.page()?, value)?,
            RecordKind::ChargeResults => self.charge_results.load(key.page()?, value)?,
        }
        Ok(())
    }

    fn load_shard(&mut self, stored: StoredShard) -> Result<(), BadRecord> {
        let StoredShard {
            bootstrap,
            settings,
            time,
            days,
            restore,
            monotonic_time,
            interval,
            traffic,
            version,
            cluster,
            rewound_seconds,
            next_plan_part,
            learning_since,
            moves,
            pinned_leader,
            history,
            signing_key,
            serial_generation,
        } = stored;
        (self.signing_key, self.restored_generation) = (signing_key, serial_generation as u16);
        self.history.extend(history);
        self.settings = settings.unwrap_or_default().try_into().map_err(BadRecord::Settings)?;
        (self.now, self.monotonic, self.rewound) = (time, monotonic_time, rewound_seconds);
        (self.interval, self.traffic) = (interval, traffic.unwrap_or_default().into());
        (self.version, self.cluster, self.restore) = (version, cluster, restore);
        self.plan.next_part = next_plan_part;
        (self.moves, self.pinned_leader) = (moves.unwrap_or_default(), pinned_leader);
        (self.learning.since, self.learning.epoch) =
            (learning_since, self.settings.learns().into());
        self.calendar.learn(days_of(days));
        self.set_bootstrap(bootstrap.unwrap_or_default());
        Ok(())
    }
}

/// A bidder's list as pages. If it had `stored` items before, the pages that it has lost are deleted.
fn pages<T, M: Message>(
    kind: RecordKind,
    id: &BidderId,
    items: &[T],
    stored: usize,
    message: impl Fn(&[T]) -> M,
) -> impl Iterator<Item = Change> {
    let mut pages = items.chunks(PAGE_ITEMS).map(message);
    (0..stored.max(items.len()).div_ceil(PAGE_ITEMS))
        .map(move |number| Key::of_bidder(kind, id, number as u64).with(pages.next().as_ref()))
}
