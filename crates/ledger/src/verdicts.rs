//! What became of keyed charges. Promise 3 needs every copy of one to get the first one's verdict.
//!
//! A round's charges have consecutive numbers and nearly equal receipts, so they are remembered by
//! the block, at a few bytes each.

use allot_wire::pb::{ChargeKey, Hearing, StoredVerdicts, verdict};
use prost::Message;

use crate::memos::{MemoKey, Memos};

/// The verdicts of one block, while an entry is applied.
pub struct Docket {
    block: MemoKey,
    earlier: Vec<Hearing>,
    fresh: Hearing,
}

fn block_of(key: ChargeKey) -> MemoKey {
    (key.valid_until as u64, key.number / ChargeKey::BLOCK)
}

fn place_of(key: ChargeKey) -> u32 {
    (key.number % ChargeKey::BLOCK) as u32
}

impl Docket {
    pub fn open(memos: &Memos, key: ChargeKey) -> Self {
        let stored = memos.get(block_of(key)).and_then(|it| StoredVerdicts::decode(it).ok());
        let earlier = stored.unwrap_or_default().hearings;
        Self { block: block_of(key), earlier, fresh: Hearing::default() }
    }

    pub fn covers(&self, key: ChargeKey) -> bool {
        self.block == block_of(key)
    }

    pub fn get(&self, key: ChargeKey) -> Option<verdict::Kind> {
        self.earlier.iter().chain([&self.fresh]).find_map(|hearing| {
            let at = hearing.numbers.iter().position(|number| *number == place_of(key))?;
            hearing.verdicts.as_ref()?.get(at)
        })
    }

    pub fn add(&mut self, key: ChargeKey, verdict: verdict::Kind) {
        self.fresh.numbers.push(place_of(key));
        self.fresh.verdicts.get_or_insert_default().push(verdict);
    }

    pub fn close(mut self, memos: &mut Memos) {
        if !self.fresh.numbers.is_empty() {
            self.earlier.push(self.fresh);
            let stored = StoredVerdicts { hearings: self.earlier };
            memos.put(self.block, &stored.encode_to_vec(), self.block.0 as i64);
        }
    }
}
