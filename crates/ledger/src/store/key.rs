//! The keys of records.
//!
//! A key is a partition (2 bytes), a [`RecordKind`] (1), a number (8) and a name, all big-endian. In
//! key order, an account comes before its other records, and its pages of bids come in their order.

use allot_auction::BidderId;
use allot_protocol::Partition;
use prost::Message;

use super::{BadRecord, Change};
use crate::state::expiring_map::PageId;

/// Where what belongs to no partition is kept.
const WHOLE_SHARD: Partition = Partition(u16::MAX);

/// What a record holds, with the name and the number in its key. Never reuse a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RecordKind {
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
    RequestIds = 6,
    ChargeResults = 7,
    /// By bidder and page.
    Plan = 8,
    /// By bidder.
    Learning = 9,
    /// By bidder and page.
    BidCounts = 10,
    CappedPlacements = 11,
    /// By number, for the whole shard.
    MovePart = 12,
    /// By bidder and page.
    Conversions = 13,
    /// By bidder and number.
    Refund = 14,
    /// By bidder, and by day, dimension and page.
    Breakdown = 15,
    /// By bidder and hash.
    FormerBid = 16,
    FormerWallet = 17,
    /// By bidder. The account may be on another shard.
    WalletMark = 18,
    /// By wallet.
    Wallet = 19,
    /// By wallet and page.
    Statement = 20,
}

impl RecordKind {
    fn from_byte(byte: u8) -> Option<Self> {
        use RecordKind::*;
        let all = [
            Shard,
            Account,
            Bids,
            Day,
            Impressions,
            Clicks,
            RequestIds,
            ChargeResults,
            Plan,
            Learning,
            BidCounts,
            CappedPlacements,
            MovePart,
            Conversions,
            Refund,
            Breakdown,
            FormerBid,
            FormerWallet,
            WalletMark,
            Wallet,
            Statement,
        ];
        all.into_iter().find(|kind| *kind as u8 == byte)
    }
}

pub struct Key {
    partition: Partition,
    pub kind: RecordKind,
    pub number: u64,
    pub name: String,
}

impl Key {
    pub fn of_shard() -> Self {
        Self { partition: WHOLE_SHARD, kind: RecordKind::Shard, number: 0, name: String::new() }
    }

    pub fn of_move_part(number: usize) -> Self {
        Self { kind: RecordKind::MovePart, number: number as u64, ..Self::of_shard() }
    }

    pub fn is_of_partition(&self) -> bool {
        use RecordKind::*;
        !matches!(self.kind, Shard | RequestIds | ChargeResults | MovePart)
    }

    /// Whether its partition is that of its name.
    pub fn has_its_partition(&self) -> bool {
        let is_of_wallet = matches!(self.kind, RecordKind::Wallet | RecordKind::Statement);
        self.partition
            == if is_of_wallet {
                Partition::of_wallet(&self.name)
            } else {
                Partition::of_bidder(&self.name)
            }
    }

    /// Whether it goes wherever a bidder's account does.
    pub fn is_of_account(&self) -> bool {
        use RecordKind::*;
        self.is_of_partition() && !matches!(self.kind, WalletMark | Wallet | Statement)
    }

    pub fn of_mark(id: &str) -> Self {
        Self::of_bidder(RecordKind::WalletMark, &id.into(), 0)
    }

    pub fn of_wallet(kind: RecordKind, id: &str, number: u64) -> Self {
        Self { partition: Partition::of_wallet(id), kind, number, name: id.into() }
    }

    /// It has the partition of the bidder's id, so that no key changes when the bidder changes wallets.
    pub fn of_bidder(kind: RecordKind, id: &BidderId, number: u64) -> Self {
        Self { partition: Partition::of_bidder(id.as_str()), kind, number, name: id.to_string() }
    }

    pub fn of_page(kind: RecordKind, page: PageId) -> Self {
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
            kind: RecordKind::from_byte(kind)?,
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
