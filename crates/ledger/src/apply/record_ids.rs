//! The one place that decides what a request id gets.
//!
//! Routers propose idempotency records, and the first for each attempt stands. A record is replaced only by the
//! next attempt, and never once all its slots are confirmed.

use allot_auction::{PREFETCH_BATCH, prefetch};
use allot_protocol::EncodedRecord;
use allot_protocol::pb::{
    IdempotencyRecord, IdempotencyRecords, RecordResult, RecordResults, record_result,
};
use prost::Message;

use crate::Ledger;

impl Ledger {
    pub(super) fn record_ids(&mut self, records: &IdempotencyRecords) -> RecordResults {
        let (records, mut results) = (records.iter().collect::<Vec<_>>(), Vec::new());
        for some in records.chunks(PREFETCH_BATCH) {
            prefetch(some.iter().map(|it| self.request_ids.get((it.key.high, it.key.low))));
            results.extend(some.iter().map(|it| RecordResult { kind: Some(self.record_id(*it)) }));
        }
        RecordResults { results }
    }

    fn record_id(
        &mut self,
        EncodedRecord { key, record, replaces }: EncodedRecord<'_>,
    ) -> record_result::Kind {
        match self.request_ids.get((key.high, key.low)) {
            _ if !self.owns_partition(key.partition()) => return record_result::Kind::Moved(true),
            Some(current) => {
                let [current, record] =
                    [current, record].map(|it| IdempotencyRecord::decode(it).unwrap_or_default());
                let is_final = current.slots.iter().all(|slot| slot.pending_charge.is_none());
                let follows =
                    current.origin == record.origin && current.attempt + 1 == record.attempt;
                if is_final || !follows {
                    return record_result::Kind::Conflict(current);
                }
            }
            None if replaces => return record_result::Kind::Expired(true),
            None if self.request_ids.len() >= self.settings.max_request_ids as usize => {
                return record_result::Kind::Full(true);
            }
            None => {}
        }
        let until = self.monotonic + i64::from(self.settings.request_id_window_seconds);
        self.request_ids.put((key.high, key.low), record, until);
        record_result::Kind::Accepted(true)
    }
}
