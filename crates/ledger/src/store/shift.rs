//! Takes a bidder's records from one shard's time of tokens to another's.
//!
//! The two differ by what repairs have taken off each shard's log time. Unshifted, a bidder's tokens,
//! holds and counts would age or grow younger by that much when it moves.

use allot_protocol::pb::{
    Record, StoredAccount, StoredBidCounts, StoredCounts, StoredLearning, StoredPlacements,
    StoredSerials,
};
use prost::Message;

use super::{BadRecord, Key, RecordKind};

const HOUR_SECONDS: i64 = 3600;

pub fn shift(record: &mut Record, seconds: i64) -> Result<(), BadRecord> {
    let (value, hours) = (&mut record.value, (seconds + HOUR_SECONDS / 2).div_euclid(HOUR_SECONDS));
    // A time of 0 is none.
    let add = |time: &mut i64, more: i64| *time += if *time == 0 { 0 } else { more };
    let shift_counts = |counts: &mut StoredCounts| {
        counts.hours.iter_mut().for_each(|hour| add(hour, hours));
        add(&mut counts.trial_start, seconds);
    };
    match Key::parse(&record.key).ok_or(BadRecord::Key)?.kind {
        _ if seconds == 0 => Ok(()),
        RecordKind::Account => edit(value, |it: &mut StoredAccount| {
            it.token_lag_seconds += seconds;
            it.holds.iter_mut().for_each(|hold| hold.until += seconds);
        }),
        RecordKind::Impressions | RecordKind::Clicks | RecordKind::Conversions => {
            edit(value, |it: &mut StoredSerials| it.until += seconds)
        }
        RecordKind::CappedPlacements => edit(value, |it: &mut StoredPlacements| {
            it.times.iter_mut().take(1).for_each(|first| *first += seconds);
        }),
        RecordKind::Learning => edit(value, |it: &mut StoredLearning| {
            it.counts.iter_mut().for_each(shift_counts);
            add(&mut it.delays_since, hours);
        }),
        RecordKind::BidCounts => {
            edit(value, |it: &mut StoredBidCounts| it.bids.iter_mut().for_each(shift_counts))
        }
        RecordKind::Bids
        | RecordKind::Day
        | RecordKind::Plan
        | RecordKind::Refund
        | RecordKind::Breakdown
        | RecordKind::FormerBid
        | RecordKind::FormerWallet
        | RecordKind::WalletMark
        | RecordKind::Wallet
        | RecordKind::Statement => Ok(()),
        RecordKind::Shard
        | RecordKind::RequestIds
        | RecordKind::ChargeResults
        | RecordKind::MovePart => Err(BadRecord::Key),
    }
}

fn edit<M: Message + Default>(
    value: &mut Vec<u8>,
    change: impl FnOnce(&mut M),
) -> Result<(), BadRecord> {
    let mut message = M::decode(&value[..])?;
    change(&mut message);
    *value = message.encode_to_vec();
    Ok(())
}
