//! What became of keyed charges. Promise 3 needs every copy of one to get the first one's verdict.
//!
//! A round's charges have consecutive numbers and nearly equal receipts, so they are remembered by
//! the block, at a few bytes each.

use allot_wire::pb::{ChargeKey, Hearing, Receipt, StoredVerdicts, Verdict, verdict};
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

    pub fn get(&self, key: ChargeKey) -> Option<Verdict> {
        self.earlier
            .iter()
            .chain([&self.fresh])
            .find_map(|hearing| {
                let at = hearing.numbers.iter().position(|number| *number == place_of(key))?;
                let (shared, day) = (hearing.receipt.unwrap_or_default(), hearing.days.get(at)?);
                Some(match hearing.serials.get(at)?.checked_sub(1) {
                    Some(serial) => {
                        verdict::Kind::Receipt(Receipt { serial, day: shared.day + day, ..shared })
                    }
                    None => verdict::Kind::Refused(true),
                })
            })
            .map(Verdict::from)
    }

    /// `None` is a refusal. Receipts of one entry differ only in serial and day.
    pub fn add(&mut self, key: ChargeKey, receipt: Option<Receipt>) {
        let Hearing { receipt: shared, numbers, serials, days } = &mut self.fresh;
        numbers.push(place_of(key));
        serials.push(receipt.map_or(0, |it| it.serial + 1));
        days.push(receipt.map_or(0, |it| it.day - shared.get_or_insert(it).day));
    }

    pub fn close(mut self, memos: &mut Memos) {
        if !self.fresh.numbers.is_empty() {
            self.earlier.push(self.fresh);
            let stored = StoredVerdicts { hearings: self.earlier };
            memos.put(self.block, &stored.encode_to_vec(), self.block.0 as i64);
        }
    }
}
