//! Runs one auction on complete lists, charges nothing, and says how each bidder fared.

use std::cmp::Reverse;
use std::time::Duration;

use allot_api::v1::{
    Exclusion, ExplainRequest, ExplainResponse, Explanation, Failure, FailureReason,
};
use allot_auction::{Auction, ClickRate, LeftOut, Market, Micros, Offer, Rules};
use allot_protocol::AuctionParams;
use allot_protocol::limits::EXPLAINED_BIDDERS;
use allot_protocol::pb::{Explained, ExplainedBid, Filters, read};
use tokio::time::timeout_at;

use crate::Router;
use crate::deadlines::Deadlines;

/// How many are worked on at once. The others wait, so that they hold up no query.
pub const AT_ONCE: usize = 2;

impl Router {
    pub async fn explain(
        &self,
        request: ExplainRequest,
        timeout: Option<Duration>,
    ) -> Result<ExplainResponse, Failure> {
        let params = AuctionParams::of_explanation(request)
            .map_err(|cause| Failure::new(FailureReason::InvalidRequest, cause))?;
        let _admission = self.admission.admit_explanation()?;
        let mut deadlines = Deadlines::new(timeout);
        let waiting = self.explaining.acquire();
        let _turn = if timeout.is_some() {
            let cause = "other explanations took up the deadline; try again later";
            let turn = timeout_at(deadlines.last_start, waiting).await;
            turn.map_err(|_| Failure::new(FailureReason::Overloaded, cause))?
        } else {
            let turn = waiting.await;
            deadlines = Deadlines::new(None);
            turn
        };
        let (settings, results) = loop {
            let (settings, mut filters) = (self.cluster.settings(), Filters::default());
            filters.push(params.filter(&settings));
            let limits = (deadlines.silence_limit, deadlines.answer_by);
            let results = self.cluster.read_all(read::Kind::Explain(filters), limits).await;
            if self.cluster.settings() == settings {
                break (settings, results);
            }
        };
        if let (Err(cause), true) = (&results[0], results.iter().all(Result::is_err)) {
            return Err(Failure::new(FailureReason::Unavailable, cause));
        }
        let partial = results.iter().any(Result::is_err);
        let shards: Vec<_> = results.into_iter().flatten().flat_map(|it| it.explained).collect();
        let matching = shards.iter().map(|it| it.omitted + it.bids.len() as u32).sum::<u32>();
        let filter = params.filter(&settings);
        let bidders = rank(&shards, settings.rules(), params.slots, filter.reserve);
        Ok(ExplainResponse {
            omitted: matching - bidders.len() as u32,
            bidders,
            partial,
            normalized_query: filter.text.into(),
            reserve_micros: filter.reserve.get(),
        })
    }
}

/// The eligible bidders best first, then those that are out, as far as they are shown.
fn rank(shards: &[Explained], rules: Rules, slots: usize, reserve: Micros) -> Vec<Explanation> {
    let (mut market, mut rows) = (Market::new(rules), Vec::new());
    for shard in shards {
        let contenders = shard.contenders.iter().flat_map(|it| it.typed(rules.policy()));
        for ((contender, ..), found) in contenders.zip(&shard.bids) {
            market.add_contenders([contender]);
            rows.push((offer_of(rows.len(), found), found));
        }
    }
    let takes_part = |found: &ExplainedBid| found.exclusion() == Exclusion::Unspecified;
    let list = market.add_list(
        0,
        rows.iter().filter(|it| takes_part(it.1)).map(|it| it.0),
        LeftOut::Nothing,
    );
    // A bidder's price does not depend on the number of slots, so giving each a slot prices each.
    let auction =
        Auction { lists: &[list], slots: EXPLAINED_BIDDERS, reserve, ..Auction::default() };
    let mut awards = Vec::new();
    market.preview(auction, &mut awards).expect("the list is complete");

    let row = |(offer, found): (Offer, &ExplainedBid)| {
        let (contender, bid) =
            (&market.contenders()[offer.contender], found.bid.clone().unwrap_or_default());
        Explanation {
            bidder_id: contender.id.to_string(),
            ad_id: bid.ad_id,
            keyword: bid.keyword,
            bid_micros: bid.bid_micros,
            expected_bid_micros: offer.expected().get(),
            psi: contender.funds.psi(),
            weight: contender.weight.get(),
            planned: offer.planned,
            excluded_ads: found.excluded_ads.clone(),
            exclusion: if takes_part(found) { found.if_unable } else { found.exclusion },
            ..Explanation::default()
        }
    };
    let mut rows: Vec<_> = rows.into_iter().map(Some).collect();
    let eligible = (1..).zip(awards).filter_map(|(rank, award)| {
        Some(Explanation {
            score: rules.policy().figure(award.score),
            price_micros: award.price.get(),
            slot: if rank <= slots { rank as u32 } else { 0 },
            exclusion: Exclusion::Unspecified.into(),
            ..row(rows[award.offer.contender].take()?)
        })
    });
    let mut bidders: Vec<_> = eligible.collect();
    if bidders.len() < EXPLAINED_BIDDERS {
        let mut out: Vec<_> = rows.into_iter().flatten().collect();
        out.sort_by_key(|(it, _)| (Reverse(it.expected()), &market.contenders()[it.contender].id));
        bidders.extend(out.into_iter().take(EXPLAINED_BIDDERS - bidders.len()).map(row));
    }
    let mut ads_left = EXPLAINED_BIDDERS;
    for bidder in &mut bidders {
        bidder.excluded_ads.truncate(ads_left);
        ads_left -= bidder.excluded_ads.len();
    }
    bidders
}

fn offer_of(contender: usize, found: &ExplainedBid) -> Offer {
    let (bid, rate) = found.bid.as_ref().map_or((0, 0), |it| (it.bid_micros, it.click_rate_ppm));
    let rate = ClickRate::from_ppm(rate).unwrap_or(ClickRate::ALWAYS);
    Offer { contender, bid: Micros::clamped(bid), rate, ad: 0, place: 0, planned: found.planned }
}
