//! Which shard owns a bidder or a request id.

use std::fmt;
use std::num::NonZeroU64;

use allot_api::v1::ShardReplicas;
use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::xxh3_64;

use crate::pb::{Layout, PendingCharge, Record, RemovedShard, RequestKey};

/// How many partitions there are, whatever the number of shards.
pub const PARTITIONS: usize = 1024;

/// A fixed share of the bidders and request ids. Stored keys start with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Partition(pub u16);

impl Partition {
    /// XXH3-64 of the id's UTF-8 bytes, with seed 0, modulo 1,024.
    pub fn of_bidder(id: &str) -> Self {
        Self::of_hash(xxh3_64(id.as_bytes()))
    }

    /// A wallet's bidders are in its partition too, so that one entry can check them all.
    pub fn of_wallet(id: &str) -> Self {
        Self::of_hash(wallet_key(id).get())
    }

    /// Where a bidder is, given its wallet.
    pub fn of_account(id: &str, wallet: Option<&str>) -> Self {
        wallet.map_or_else(|| Self::of_bidder(id), Self::of_wallet)
    }

    /// A `wallet_partition` of messages, in which 0 is no wallet.
    pub fn number_of_wallet(key: Option<NonZeroU64>) -> u32 {
        key.map_or(0, |key| u32::from(Self::of_hash(key.get()).0) + 1)
    }

    /// The partition that a `wallet_partition` names, if it names one.
    pub fn numbered(wallet_partition: u32) -> Option<Self> {
        let number = wallet_partition.checked_sub(1)?;
        (number < PARTITIONS as u32).then_some(Self(number as u16))
    }

    /// The partition that a stored key starts with.
    pub fn of_key(key: &[u8]) -> Option<Self> {
        let number = u16::from_be_bytes(*key.first_chunk()?);
        (usize::from(number) < PARTITIONS).then_some(Self(number))
    }

    fn of_hash(hash: u64) -> Self {
        Self((hash % PARTITIONS as u64) as u16)
    }
}

/// What auctions and breakdowns know a wallet by. It is the hash that a bidder's id has too.
pub fn wallet_key(id: &str) -> NonZeroU64 {
    NonZeroU64::new(xxh3_64(id.as_bytes())).unwrap_or(NonZeroU64::MIN)
}

/// A shard's position in the cluster file, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(pub usize);

impl ShardId {
    /// It is never removed. So it puts settings and moves in order, and answers for removed shards.
    pub const FIRST: Self = Self(0);
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "shard {}", self.0)
    }
}

impl Layout {
    /// Deals the partitions out in turn.
    pub fn initial(shard: ShardId, shards: usize) -> Self {
        let owners = (0..PARTITIONS).map(|partition| (partition % shards) as u32).collect();
        Self { shard: shard.0 as u32, shards: shards as u32, owners, ..Self::default() }
    }

    /// The same, with where each shard's replicas are.
    pub fn founding<'a>(shard: ShardId, replicas: impl Iterator<Item = &'a [String]>) -> Self {
        let replicas: Vec<_> = replicas.map(|it| ShardReplicas { addresses: it.into() }).collect();
        Self { replicas: replicas.clone(), ..Self::initial(shard, replicas.len()) }
    }

    pub fn shard_ids(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.shards as usize).map(ShardId)
    }

    /// A shard has none just after it is added, and just before it is removed.
    pub fn has_partitions(&self, shard: ShardId) -> bool {
        self.owners.contains(&(shard.0 as u32))
    }

    pub fn partitions_of(&self, shard: ShardId) -> usize {
        self.owners.iter().filter(|owner| **owner as usize == shard.0).count()
    }

    /// The epoch of the last move that a shard took part in.
    pub fn last_move(&self, shard: ShardId) -> u64 {
        self.last_moves.get(shard.0).copied().unwrap_or(0)
    }

    /// The position in `removed`, from 1, of a shard of some epoch that has been removed since.
    pub fn removal_after(&self, shard: ShardId, epoch: u64) -> Option<u32> {
        let is_it = |it: &RemovedShard| it.shard as usize == shard.0 && it.epoch > epoch;
        self.removed.iter().position(is_it).map(|at| at as u32 + 1)
    }

    /// Whether a shard is not one that the cluster was founded with.
    pub fn was_added(&self, shard: ShardId) -> bool {
        self.epoch > 0 && shard.0 >= self.founding_shards as usize
            || self.removal_after(shard, 0).is_some()
    }

    /// Whether a shard has been removed since it last joined, though another may have its number.
    pub fn has_removed(&self, incarnation: u32, joined_epoch: u64) -> bool {
        self.removed.iter().any(|it| it.incarnation == incarnation && it.epoch > joined_epoch)
    }

    /// Where a keyed charge must go, with its [removal](Layout::removal_after) or 0. `None` if it
    /// was made under a later layout.
    pub fn shard_of_charge(
        &self,
        bidder_id: &str,
        charge: &PendingCharge,
    ) -> Option<(ShardId, u32)> {
        let partition = || {
            Partition::numbered(charge.counting.map_or(0, |it| it.wallet_partition))
                .unwrap_or_else(|| Partition::of_bidder(bidder_id))
        };
        let shard = match charge.epoch {
            0 if self.epoch == 0 => return Some((self.owner(partition()), 0)),
            0 => ShardId(usize::from(partition().0) % self.founding_shards as usize),
            epoch if epoch <= self.epoch => ShardId(charge.shard as usize),
            _ => return None,
        };
        Some(self.removal_after(shard, charge.epoch).map_or((shard, 0), |at| (ShardId::FIRST, at)))
    }

    pub fn is_whole(&self) -> bool {
        self.owners.len() == PARTITIONS && self.owners.iter().all(|owner| *owner < self.shards)
    }

    pub fn owner(&self, partition: Partition) -> ShardId {
        ShardId(self.owners[usize::from(partition.0)] as usize)
    }

    /// For a bidder that has no wallet.
    pub fn owner_of_bidder(&self, id: &str) -> ShardId {
        self.owner(Partition::of_bidder(id))
    }
}

impl Record {
    /// The partition that a record of a backup belongs to.
    pub fn partition(&self) -> Option<Partition> {
        Partition::numbered(self.wallet_partition).or_else(|| Partition::of_key(&self.key))
    }
}

impl RequestKey {
    /// The first 16 bytes of the id's SHA-256, so that no caller can make two ids collide.
    pub fn of(request_id: &str) -> Self {
        let digest = Sha256::digest(request_id);
        let word = |at: usize| u64::from_be_bytes(std::array::from_fn(|byte| digest[at + byte]));
        Self { high: word(0), low: word(8) }
    }

    pub fn partition(self) -> Partition {
        Partition::of_hash(self.high)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stored data depends on these. They are the published digests of "" and "abc".
    #[test]
    fn the_hashes_are_the_documented_ones() {
        assert_eq!(Partition::of_bidder(""), Partition::of_hash(0x2D06_8005_38D3_94C2));
        let digest = RequestKey { high: 0xBA78_16BF_8F01_CFEA, low: 0x4141_40DE_5DAE_2223 };
        assert_eq!(RequestKey::of("abc"), digest);
    }
}
