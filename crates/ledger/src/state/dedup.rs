//! What became of keyed charges. Charging once needs every copy of one to get the first one's result.
//!
//! A round's charges have consecutive numbers and nearly equal receipts, so they are remembered by
//! the block, at a few bytes each.

use allot_protocol::pb::{ChargeKey, ResultBatch, StoredChargeResults, charge_result};
use prost::Message;

use super::expiring_map::{ExpiringMap, MapKey};

/// The results of one block, while an entry is applied.
pub struct DedupBlock {
    block: MapKey,
    earlier: Vec<ResultBatch>,
    fresh: ResultBatch,
}

fn block_of(key: ChargeKey) -> MapKey {
    (key.valid_until as u64, key.number / ChargeKey::BLOCK)
}

/// Where a block is kept that came with the removal of its shard. Times leave these bits free.
pub fn inherited((valid_until, number): MapKey, removal: u32) -> MapKey {
    (valid_until ^ u64::from(removal) << 40, number)
}

fn place_of(key: ChargeKey) -> u32 {
    (key.number % ChargeKey::BLOCK) as u32
}

impl DedupBlock {
    /// `removal` is 0 for the shard's own results.
    pub fn open(stored_blocks: &ExpiringMap, key: ChargeKey, removal: u32) -> Self {
        let block = inherited(block_of(key), removal);
        let stored = stored_blocks.get(block).and_then(|it| StoredChargeResults::decode(it).ok());
        let earlier = stored.unwrap_or_default().batches;
        Self { block, earlier, fresh: ResultBatch::default() }
    }

    pub fn covers(&self, key: ChargeKey) -> bool {
        self.block == block_of(key)
    }

    pub fn get(&self, key: ChargeKey) -> Option<charge_result::Kind> {
        self.earlier.iter().chain([&self.fresh]).find_map(|batch| {
            let at = batch.numbers.iter().position(|number| *number == place_of(key))?;
            batch.results.as_ref()?.get(at)
        })
    }

    pub fn add(&mut self, key: ChargeKey, result: charge_result::Kind) {
        self.fresh.numbers.push(place_of(key));
        self.fresh.results.get_or_insert_default().push(result);
    }

    pub fn close(mut self, stored_blocks: &mut ExpiringMap) {
        if !self.fresh.numbers.is_empty() {
            self.earlier.push(self.fresh);
            let stored = StoredChargeResults { batches: self.earlier };
            stored_blocks.put(self.block, &stored.encode_to_vec(), self.block.0 as i64);
        }
    }
}
