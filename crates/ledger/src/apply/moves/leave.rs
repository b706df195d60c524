//! The old owner's side of a move.

use allot_protocol::pb::{ExpiringEntry, Freeze, Layout, Move, MovePart, RequestKey};
use allot_protocol::{DEFAULT_ZONE, MOVE_BYTES};
use prost::Message;

use crate::state::expiring_map::MapKey;
use crate::store::Key;
use crate::{Account, Ledger};

impl Ledger {
    /// `None` unless the move is this shard's, and has such a part.
    pub(super) fn freeze(
        &mut self,
        Freeze { epoch, part, part_bytes }: Freeze,
    ) -> Option<MovePart> {
        let leaving = self.moves.leaving.clone().filter(|it| it.epoch() == epoch)?;
        if self.frozen().is_none() {
            // A new bidder gets an empty account, which makes the new owner the one to create it.
            for named in &leaving.bidders {
                if self.accounts.find(&named.id).is_none() && self.owns(&named.id) {
                    let bidder = self.open_account(&named.id, DEFAULT_ZONE);
                    self.accounts.edit(bidder, |_| {});
                }
            }
            let is_given = part_bytes > 0 && self.version >= 3;
            let part_bytes = if is_given { part_bytes as usize } else { MOVE_BYTES };
            self.move_parts =
                self.copy(&leaving, part_bytes).iter().map(Message::encode_to_vec).collect();
            self.moves.leaving_parts = self.move_parts.len() as u32;
            let parts = self.move_parts.iter().cloned().enumerate();
            self.unsaved.extend(parts.map(|(at, it)| (Key::of_move_part(at).bytes(), Some(it))));
        }
        let mut part = MovePart::decode(&self.move_parts.get(part as usize)?[..]).ok()?;
        // The ledger may have been upgraded since the freeze.
        part.header.get_or_insert_default().version = self.header_version();
        Some(part)
    }

    fn copy(&mut self, leaving: &Move, part_bytes: usize) -> Vec<MovePart> {
        let blank = MovePart {
            r#move: Some(leaving.clone()),
            header: Some(self.header()),
            ..MovePart::default()
        };
        let mut parts = Parts { all: vec![blank.clone()], blank, bytes: 0, part_bytes };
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
        self.drop_copy();
    }

    /// Takes up again what a move was to hand over, given the layout that has ended the move.
    pub(super) fn keep_what_was_leaving(&mut self, layout: &Layout) {
        let frozen = self.frozen().map(|leaving| self.contents_of(leaving)).unwrap_or_default();
        let follows_loss = self.layout().is_some_and(|own| own.generation() < layout.generation());
        for bidder in frozen.bidders {
            // It has missed any change of the default click rate.
            self.relearn(bidder, &self.bids.of(bidder).clone());
            if follows_loss {
                self.accounts.edit(bidder, Account::skip_lost_serials);
            }
        }
        self.learning.epoch += u64::from(self.settings.learns());
        self.moves.leaving = None;
        self.drop_copy();
    }

    fn drop_copy(&mut self) {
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
    part_bytes: usize,
}

impl Parts {
    fn with_room_for(&mut self, item: &impl Message) -> &mut MovePart {
        if self.bytes >= self.part_bytes {
            self.all.push(self.blank.clone());
            self.bytes = 0;
        }
        self.bytes += item.encoded_len();
        let last = self.all.len() - 1;
        &mut self.all[last]
    }
}
