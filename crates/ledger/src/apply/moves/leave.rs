//! The old owner's side of a move.

use allot_protocol::DEFAULT_ZONE;
use allot_protocol::pb::{ExpiringEntry, Freeze, Move, MovePart, RequestKey};
use prost::Message;

use crate::Ledger;
use crate::state::expiring_map::MapKey;
use crate::store::Key;

/// A replica loads a part of this size without a pause.
const PART_BYTES: usize = 256 << 10;

impl Ledger {
    /// `None` unless the move is this shard's, and has such a part.
    pub(super) fn freeze(&mut self, Freeze { epoch, part }: Freeze) -> Option<MovePart> {
        let leaving = self.moves.leaving.clone().filter(|it| it.epoch() == epoch)?;
        if self.frozen().is_none() {
            // A new bidder gets an empty account, which makes the new owner the one to create it.
            for named in &leaving.bidders {
                if self.accounts.find(&named.id).is_none() && self.owns(&named.id) {
                    let bidder = self.open_account(&named.id, DEFAULT_ZONE);
                    self.accounts.edit(bidder, |_| {});
                }
            }
            self.move_parts = self.copy(&leaving).iter().map(Message::encode_to_vec).collect();
            self.moves.leaving_parts = self.move_parts.len() as u32;
            let parts = self.move_parts.iter().cloned().enumerate();
            self.unsaved.extend(parts.map(|(at, it)| (Key::of_move_part(at).bytes(), Some(it))));
        }
        MovePart::decode(&self.move_parts.get(part as usize)?[..]).ok()
    }

    fn copy(&mut self, leaving: &Move) -> Vec<MovePart> {
        let blank = MovePart {
            r#move: Some(leaving.clone()),
            header: Some(self.header()),
            ..MovePart::default()
        };
        let mut parts = Parts { all: vec![blank.clone()], blank, bytes: 0 };
        for record in self.records_of(&self.contents_of(leaving)) {
            parts.with_room_for(&record).records.push(record);
        }
        let entry = |((high, low), value, until): (MapKey, &[u8], i64)| ExpiringEntry {
            high,
            low,
            value: value.into(),
            until,
        };
        let is_leaving = |(high, low): MapKey| leaving.has(RequestKey { high, low }.partition());
        for id in self.request_ids.entries().filter(|it| is_leaving(it.0)).map(entry) {
            parts.with_room_for(&id).request_ids.push(id);
        }
        // Until it is removed, a shard answers for its own charges, wherever their bidders are.
        if leaving.removal().is_some() {
            for block in self.charge_results.entries().map(entry) {
                parts.with_room_for(&block).charge_results.push(block);
            }
            // In the last part, it is loaded only once.
            parts.with_room_for(&()).history = self.history.quarters().into();
        }
        let count = parts.all.len() as u32;
        (0..)
            .zip(parts.all)
            .map(|(number, part)| MovePart { number, last: number + 1 == count, ..part })
            .collect()
    }

    /// Its request ids are left to expire.
    pub(super) fn forget_what_has_left(&mut self) {
        if let Some(leaving) = self.moves.leaving.take() {
            let contents = self.contents_of(&leaving);
            for bidder in contents.bidders.iter().filter(|_| leaving.partitions.is_empty()) {
                let id = self.accounts[*bidder].id.clone();
                self.set_mark(id.as_str(), true);
            }
            self.remove(&contents);
        }
        let parts = 0..std::mem::take(&mut self.move_parts).len();
        self.unsaved.extend(parts.map(|at| (Key::of_move_part(at).bytes(), None)));
        self.moves.leaving_parts = 0;
    }
}

struct Parts {
    all: Vec<MovePart>,
    blank: MovePart,
    /// Of the last.
    bytes: usize,
}

impl Parts {
    fn with_room_for(&mut self, item: &impl Message) -> &mut MovePart {
        if self.bytes >= PART_BYTES {
            self.all.push(self.blank.clone());
            self.bytes = 0;
        }
        self.bytes += item.encoded_len();
        let last = self.all.len() - 1;
        &mut self.all[last]
    }
}
