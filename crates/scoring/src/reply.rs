//! Writes what a router needs to know of the listed bidders, and of its request ids.

use allot_auction::{KeywordId, Offer, PREFETCH_BATCH, prefetch};
use allot_ledger::{AccountHandle, Ledger};
use allot_protocol::pb::{IdempotencyRecord, RequestKey, ScoreReply};
use allot_protocol::push_sparse;
use prost::Message;

use crate::cache::ScoreCache;
use crate::index::{BidIndex, Negative};
use crate::matcher::names_of;

/// Adds a list's offers, and those of their bidders that this pass has not listed yet.
#[inline]
pub fn push_offers(
    (ledger, index): (&Ledger, &BidIndex),
    cache: &mut ScoreCache,
    pass: u64,
    offers: &[Offer],
    reply: &mut ScoreReply,
) {
    let mut last_keyword = ("", 0);
    for offer in offers {
        let mut position = cache.details[offer.contender].listed.1;
        if cache.details[offer.contender].listed.0 != pass {
            let contenders = reply.contenders.get_or_insert_default();
            position = contenders.count() as u32;
            cache.details[offer.contender].listed = (pass, position);
            let (cached, contender) =
                (&cache.details[offer.contender], cache.exact(ledger, offer.contender));
            contenders.push(&contender, cached.revision, cached.billing);
            if contender.terms.cap > 0 {
                let key = ledger.accounts()[AccountHandle::at(offer.contender)].user_key.as_deref();
                let key = ledger.frequency().keys().iter().position(|it| Some(it) == key);
                push_sparse(
                    &mut reply.contender_user_keys,
                    position as usize,
                    key.map_or(0, |at| at as u32 + 1),
                );
            }
        }
        let (ad, keyword) = names_of(index, offer);
        allot_panics::fail_point("scoring", keyword);
        if !std::ptr::eq(keyword, last_keyword.0) {
            last_keyword = (keyword, reply.push_name(keyword));
        }
        let ad = reply.push_name(ad);
        reply.push_offer(Offer {
            contender: position as usize,
            ad,
            keyword: last_keyword.1,
            ..*offer
        });
    }
}

/// Adds the users' placements with the bidders that this pass has listed.
pub fn push_seen(
    ledger: &Ledger,
    cache: &ScoreCache,
    pass: u64,
    users: impl Iterator<Item = u64>,
    reply: &mut ScoreReply,
) {
    if reply.contender_user_keys.is_empty() {
        return;
    }
    reply.user_keys = ledger.frequency().keys().iter().map(|key| key.0.into()).collect();
    for (user, position, placements) in seen(ledger, cache, pass, users) {
        reply.seen_users.push(user);
        reply.seen_contenders.push(position);
        reply.seen_placements.push(placements);
    }
}

/// Each user with each listed bidder that has counted it: the bidder's position, and the placements.
pub fn seen(
    ledger: &Ledger,
    cache: &ScoreCache,
    pass: u64,
    users: impl Iterator<Item = u64>,
) -> impl Iterator<Item = (u64, u32, u32)> {
    users.flat_map(move |user| {
        ledger.frequency().of_user(user).filter_map(move |(bidder, placements)| {
            let (listed_in, position) = cache.details[bidder.index()].listed;
            (listed_in == pass).then_some((user, position, placements))
        })
    })
}

/// The positions in this pass's reply of the bidders that a negative keyword blocks.
pub fn blocked_by(index: &BidIndex, cache: &ScoreCache, pass: u64, keyword: KeywordId) -> Vec<u32> {
    let negatives = index.keywords[keyword].negatives.iter().flat_map(|it| &it.all);
    let listed = negatives.filter_map(|Negative(bidder, generation, _)| {
        let cached = &cache.details[bidder.index()];
        (cached.listed.0 == pass && cached.generation == Some(*generation))
            .then_some(cached.listed.1)
    });
    let mut listed: Vec<_> = listed.collect();
    listed.sort_unstable();
    listed
}

pub fn look_up_ids(ledger: &Ledger, keys: &[u64], reply: &mut ScoreReply) {
    for some in keys.as_chunks().0.chunks(PREFETCH_BATCH) {
        prefetch(some.iter().map(|&[high, low, _]| ledger.recorded(RequestKey { high, low })));
        for &[high, low, theirs] in some {
            let key = RequestKey { high, low };
            let Some(record) = ledger.recorded(key) else { continue };
            let records = reply.records.get_or_insert_default();
            match IdempotencyRecord::decode(record).unwrap_or_default().fingerprint {
                fingerprint if fingerprint == theirs => records.push_recorded(key, record),
                // Another request's record may be a hundred times the size that the round allows for.
                fingerprint => records
                    .push(key, &IdempotencyRecord { fingerprint, ..IdempotencyRecord::default() }),
            }
        }
    }
    reply.ids_full = !keys.is_empty() && ledger.ids_fill_their_memory();
}

/// Says what the shard knows of the layout, and which contenders are changing shards.
pub fn mark_moves(ledger: &Ledger, routers_epoch: u64, reply: &mut ScoreReply) {
    reply.ownership = ledger.ownership(routers_epoch);
    if reply.ownership.as_ref().is_some_and(|it| it.under_way.is_some()) {
        let ids = (0..).zip(reply.contenders.iter().flat_map(|it| it.bidder_ids()));
        reply.moving_contenders = ids.filter(|it| ledger.is_moving(it.1)).map(|it| it.0).collect();
    }
}
