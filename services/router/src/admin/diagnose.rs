//! Says why a bidder wins what it does, by deciding some sampled requests again.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use allot_api::v1::{
    DiagnoseBidderRequest, DiagnoseBidderResponse, Exclusion, Explanation, KeptOut, OutbidBid,
};
use allot_auction::{Micros, Policy, Rules};
use allot_protocol::AuctionParams;
use allot_protocol::pb::read;
use tonic::Status;

use crate::Router;
use crate::deadlines::Deadlines;
use crate::explain::{Offers, rank};

/// What became of the bidder in one auction.
enum Outcome {
    Won,
    /// With roughly the bid that would have won.
    Outbid(Box<Explanation>, Micros),
    KeptOut(Exclusion),
}

impl Router {
    pub async fn diagnose_bidder(
        &self,
        request: DiagnoseBidderRequest,
    ) -> Result<DiagnoseBidderResponse, Status> {
        let _admission = self.admission.admit_explanation()?;
        self.send_traffic();
        let ask = |shard| self.read(shard, read::Kind::Diagnose(request.clone()));
        let mut result = self.at_owner(&request.id, ask).await?;
        let matched = result.matched.unwrap_or_default();
        let mut found = DiagnoseBidderResponse {
            bidder: result.bidders.pop(),
            decided_samples: matched.samples.len() as u32,
            ..matched.diagnosis.unwrap_or_default()
        };
        let mut distinct = Vec::<(AuctionParams, u64)>::new();
        for sample in matched.samples {
            let (requests, params) = (sample.requests, AuctionParams::of_sample(sample));
            match distinct.iter_mut().find(|it| it.0 == params) {
                Some((_, sum)) => *sum += requests,
                None => distinct.push((params, requests)),
            }
        }

        let (mut kept_out, mut outbid) = (BTreeMap::<_, u64>::new(), BTreeMap::<_, Vec<_>>::new());
        for (params, requests) in distinct {
            let _turn = self.explaining.acquire().await;
            let Offers { settings, shards, partial } =
                self.all_offers(&params, Some(&request.id), Deadlines::new(None)).await?;
            found.partial |= partial;
            let rows = shards.iter().map(|it| it.bids.len()).sum();
            let ranked = rank(&shards, settings.rules(), params.auction(&settings), rows);
            match outcome(&ranked, &request.id, settings.rules()) {
                Outcome::Won => found.won += requests,
                Outcome::KeptOut(exclusion) => *kept_out.entry(exclusion).or_default() += requests,
                Outcome::Outbid(own, winning) => {
                    found.outbid += requests;
                    outbid
                        .entry((own.keyword, own.ad_id, own.bid_micros))
                        .or_default()
                        .push((winning, requests));
                }
            }
        }
        let kept_out =
            kept_out.into_iter().map(|(it, requests)| KeptOut { exclusion: it.into(), requests });
        found.kept_out = kept_out.collect();
        found.kept_out.sort_by_key(|it| Reverse(it.requests));
        let outbid = outbid.into_iter().map(|((keyword, ad_id, bid_micros), lost)| {
            let requests = lost.iter().map(|it| it.1).sum();
            OutbidBid {
                keyword,
                ad_id,
                bid_micros,
                requests,
                winning_bid_micros: median(lost, requests).get(),
            }
        });
        found.outbid_bids = outbid.collect();
        found.outbid_bids.sort_by_key(|it| Reverse(it.requests));
        Ok(found)
    }
}

fn outcome(ranked: &[Explanation], id: &str, rules: Rules) -> Outcome {
    // Its bids may have changed since the sample was matched.
    let Some(own) = ranked.iter().find(|it| it.bidder_id == id) else {
        return Outcome::KeptOut(Exclusion::NoBids);
    };
    match (own.exclusion(), ranked.iter().rfind(|it| it.slot > 0)) {
        _ if own.slot > 0 => Outcome::Won,
        (Exclusion::Unspecified, Some(last)) => {
            Outcome::Outbid(own.clone().into(), winning_bid(own, last, rules))
        }
        (exclusion, _) => Outcome::KeptOut(exclusion),
    }
}

/// The bid that would pass the last winner. Zero if none would.
fn winning_bid(own: &Explanation, last: &Explanation, rules: Rules) -> Micros {
    let factor = match rules.policy() {
        Policy::Balance => return Micros::ZERO,
        // There a score follows the bid below, so what counts most is to be above the winner.
        _ if rules.uses_ladder() => {
            last.expected_bid_micros as f64 / own.expected_bid_micros as f64
        }
        _ => last.score / own.score,
    };
    let bid = own.bid_micros as f64 * factor.max(1.0);
    Micros::new((bid.round() as i64).saturating_add(1)).unwrap_or_default()
}

/// Of amounts that each come with a count, and that have `count` in all.
fn median(mut amounts: Vec<(Micros, u64)>, count: u64) -> Micros {
    amounts.sort_unstable();
    let mut below = 0;
    let middle = amounts.into_iter().find(|(_, more)| {
        below += more;
        2 * below >= count
    });
    middle.map_or(Micros::ZERO, |it| it.0)
}
