//! The ledger as keyed records, which is how checkpoints and snapshots hold it.
//!
//! A key is a partition (2 bytes), a [`Kind`] (1), a number (8) and a name, all big-endian. In key
//! order, an account comes before its other records, and its pages of bids come in their order.

use allot_api::v1::BidList;
use allot_auction::BidderId;
use allot_wire::pb::StoredShard;
use allot_wire::{Partition, version};
use prost::Message;

use crate::Ledger;
use crate::account::Account;
use crate::memos::PageId;

/// A key with its new value, or with none if the record is gone.
pub type Change = (Vec<u8>, Option<Vec<u8>>);

/// Where what belongs to no partition is kept.
const WHOLE_SHARD: Partition = Partition(u16::MAX);

/// What a record holds, with the name and the number in its key. Never reuse a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Shard = 0,
    /// By bidder.
    Account = 1,
    /// By bidder and page.
    Bids = 2,
    /// By bidder and day.
    Day = 3,
    /// By bidder and page.
    Impressions = 4,
    Clicks = 5,
    /// By page and expiry, for the whole shard.
    Plans = 6,
    Verdicts = 7,
    /// By bidder and page.
    Allotments = 8,
}

impl Kind {
    fn from_byte(byte: u8) -> Option<Self> {
        use Kind::*;
        let all = [Shard, Account, Bids, Day, Impressions, Clicks, Plans, Verdicts, Allotments];
        all.into_iter().find(|kind| *kind as u8 == byte)
    }
}

/// A record cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum BadRecord {
    #[error("a record has a key that this version does not know")]
    Key,
    #[error("a record does not decode: {0}")]
    Value(#[from] prost::DecodeError),
    #[error("a page of request ids does not decode")]
    Memos,
    #[error("bidder {0:?} has records but no account")]
    Orphan(String),
    #[error("the stored settings are not valid here: {0}")]
    Settings(String),
}

pub struct Key {
    partition: Partition,
    pub kind: Kind,
    number: u64,
    pub name: String,
}

impl Key {
    fn of_shard() -> Self {
        Self { partition: WHOLE_SHARD, kind: Kind::Shard, number: 0, name: String::new() }
    }

    pub fn of_bidder(kind: Kind, id: &BidderId, number: u64) -> Self {
        Self { partition: Partition::of_bidder(id.as_str()), kind, number, name: id.to_string() }
    }

    pub fn of_memos(kind: Kind, page: PageId) -> Self {
        let name = format!("{:08x}", page.number);
        Self { partition: WHOLE_SHARD, kind, number: page.until as u64, name }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (partition, number) = (self.partition.0.to_be_bytes(), self.number.to_be_bytes());
        [&partition[..], &[self.kind as u8], &number, self.name.as_bytes()].concat()
    }

    pub fn with(self, value: Option<&impl Message>) -> Change {
        (self.bytes(), value.map(Message::encode_to_vec))
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (&[high, low, kind], rest) = bytes.split_first_chunk()?;
        let (number, name) = rest.split_first_chunk()?;
        Some(Self {
            partition: Partition(u16::from_be_bytes([high, low])),
            kind: Kind::from_byte(kind)?,
            number: u64::from_be_bytes(*number),
            name: String::from_utf8(name.into()).ok()?,
        })
    }

    pub fn page(&self) -> Result<PageId, BadRecord> {
        let number = u64::from_str_radix(&self.name, 16).ok();
        let number = number.filter(|_| self.partition == WHOLE_SHARD).ok_or(BadRecord::Key)?;
        Ok(PageId { until: self.number as i64, number })
    }
}

impl Ledger {
    /// The records that have changed since the last call. Of two with one key, the later counts.
    pub fn take_changes(&mut self) -> Vec<Change> {
        let shard = StoredShard {
            charter: self.charter.clone(),
            settings: Some(*self.settings),
            time: self.now,
            days: self.calendar.days().cloned().collect(),
            restore: self.restore,
            steady_time: self.steady,
            window: self.window,
            traffic: Some(self.traffic.stored()),
            version: self.version,
            cluster: self.cluster.clone(),
            rewound_seconds: self.rewound,
        };
        let mut changes = std::mem::take(&mut self.restored);
        changes.push(Key::of_shard().with(Some(&shard)));
        self.accounts.save(&mut changes);
        self.catalog.save(&self.accounts, &mut changes);
        self.allotments.save(&self.accounts, &mut changes);
        self.serials.save(&self.accounts, &mut changes);
        self.plans.save(Kind::Plans, &mut changes);
        self.verdicts.save(Kind::Verdicts, &mut changes);
        changes
    }

    /// The version of a ledger's records. Check it first, since later ones may not be readable.
    pub fn version_of<'a>(mut records: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> u32 {
        let key = Key::of_shard().bytes();
        let shard = records.find(|it| it.0 == key).and_then(|it| StoredShard::decode(it.1).ok());
        version::read(shard.map_or(0, |shard| shard.version))
    }

    /// Rebuilds a ledger from all its records, in key order.
    pub fn restore<B: AsRef<[u8]>>(
        records: impl IntoIterator<Item = (B, B)>,
    ) -> Result<Self, BadRecord> {
        let mut ledger = Self::default();
        for (key, value) in records {
            ledger.load(&Key::parse(key.as_ref()).ok_or(BadRecord::Key)?, value.as_ref())?;
        }
        ledger.accounts.mark_saved();
        Ok(ledger)
    }

    pub(crate) fn load(&mut self, key: &Key, value: &[u8]) -> Result<(), BadRecord> {
        let bidder =
            self.accounts.find(&key.name).ok_or_else(|| BadRecord::Orphan(key.name.clone()));
        match key.kind {
            Kind::Shard => {
                let shard = StoredShard::decode(value)?;
                let settings = shard.settings.unwrap_or_default().try_into();
                self.settings = settings.map_err(BadRecord::Settings)?;
                (self.now, self.steady, self.restore) =
                    (shard.time, shard.steady_time, shard.restore);
                (self.window, self.traffic) = (shard.window, shard.traffic.into());
                (self.version, self.cluster) = (shard.version, shard.cluster);
                self.rewound = shard.rewound_seconds;
                self.calendar.learn(shard.days);
                self.found(shard.charter.unwrap_or_default());
            }
            Kind::Account => {
                let account = Account::load(key.name.as_str().into(), Message::decode(value)?);
                self.accounts.insert(account);
            }
            Kind::Bids => {
                let (bidder, bids) = (bidder?, BidList::decode(value)?.bids);
                self.catalog.append(bidder, bids);
            }
            Kind::Allotments => self.allotments.load(bidder?, Message::decode(value)?),
            Kind::Day => {
                let day = Message::decode(value)?;
                self.accounts.edit(bidder?, |account| account.load_day(day));
            }
            Kind::Impressions | Kind::Clicks => {
                self.serials.load((bidder?, key.kind, key.number), Message::decode(value)?);
            }
            Kind::Plans => self.plans.load(key.page()?, value)?,
            Kind::Verdicts => self.verdicts.load(key.page()?, value)?,
        }
        Ok(())
    }
}
