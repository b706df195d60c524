//! Runs one auction on complete lists, charges nothing, and says how each bidder fared.

use std::time::Duration;

use allot_api::v1::{
    Exclusion, ExplainRequest, ExplainResponse, Explanation, Failure, FailureReason,
};
use allot_auction::{Auction, BidderId, ClickRate, Market, Micros, Offer, Rules, Shortlist};
use allot_wire::pb::{Match, read};

use crate::Router;
use crate::call::Schedule;
use crate::query::Terms;

const MOST_BIDDERS: usize = 1000;

impl Router {
    pub async fn explain(
        &self,
        request: ExplainRequest,
        timeout: Option<Duration>,
    ) -> Result<ExplainResponse, Failure> {
        let terms = Terms::parse(request.query, request.slots, request.reserve_micros)?;
        let _admission = self.queue.admit_explanation()?;
        let schedule = Schedule::new(timeout);
        let (settings, reserve, readings) = loop {
            let settings = self.cluster.settings();
            let reserve = settings.reserve(terms.reserve);
            let query = terms.text.as_str().into();
            let read = read::Kind::Explain(ExplainRequest {
                query,
                slots: 0,
                reserve_micros: reserve.get(),
            });
            let readings =
                self.cluster.read_all(read, (schedule.patience, schedule.answer_by)).await;
            if self.cluster.settings() == settings {
                break (settings, reserve, readings);
            }
        };
        if let (Err(excuse), true) = (&readings[0], readings.iter().all(Result::is_err)) {
            return Err(Failure::new(FailureReason::Unavailable, excuse));
        }
        let partial = readings.iter().any(Result::is_err);
        let matches: Vec<_> = readings.into_iter().flatten().flat_map(|it| it.matches).collect();
        let mut bidders = rank(&matches, settings.rules(), terms.slots, reserve);
        let omitted = bidders.len().saturating_sub(MOST_BIDDERS) as u32;
        bidders.truncate(MOST_BIDDERS);
        let normalized_query = terms.text.as_str().into();
        Ok(ExplainResponse {
            bidders,
            omitted,
            partial,
            normalized_query,
            reserve_micros: reserve.get(),
        })
    }
}

fn rank(matches: &[Match], rules: Rules, slots: usize, reserve: Micros) -> Vec<Explanation> {
    let (mut contenders, mut offers, mut rows) = (Vec::new(), Vec::new(), Vec::new());
    for (at, found) in matches.iter().enumerate() {
        let contender = found.contender.iter().flat_map(|it| it.typed(rules.policy())).next();
        let (contender, ..) = contender.unwrap_or_default();
        let bid = found.bid.clone().unwrap_or_default();
        let rate = ClickRate::from_ppm(bid.click_rate_ppm).unwrap_or(ClickRate::ALWAYS);
        let (amount, planned) = (Micros::clamped(bid.bid_micros), found.planned);
        let offer = Offer { contender: at, bid: amount, rate, ad: 0, planned };
        let takes_part = found.exclusion() == Exclusion::Unspecified;
        offers.extend(takes_part.then_some(offer));
        rows.push(Some(Explanation {
            bidder_id: contender.id.to_string(),
            ad_id: bid.ad_id,
            keyword: bid.keyword,
            bid_micros: bid.bid_micros,
            expected_bid_micros: offer.expected().get(),
            psi: contender.purse.psi(),
            weight: contender.weight.get(),
            planned,
            exclusion: if takes_part { found.if_unable } else { found.exclusion },
            ..Explanation::default()
        }));
        contenders.push(contender);
    }

    let shortlist = &mut Shortlist::whole(&offers, rules, &contenders);
    // A bidder's price does not depend on the number of slots, so giving all a slot prices all.
    let auction = Auction { shortlist, slots: offers.len(), reserve, placed: &[] };
    let ranked = Market::new(rules, contenders).preview(auction);
    let eligible = (1..).zip(ranked).filter_map(|(rank, (entrant, price))| {
        Some(Explanation {
            score: rules.policy().figure(entrant.score),
            price_micros: price.get(),
            slot: if rank <= slots { rank as u32 } else { 0 },
            exclusion: Exclusion::Unspecified.into(),
            ..rows[entrant.offer.contender].take()?
        })
    });
    let mut bidders: Vec<_> = eligible.collect();
    let mut out: Vec<_> = rows.into_iter().flatten().collect();
    out.sort_by_cached_key(|row| {
        (-row.expected_bid_micros, BidderId::from(row.bidder_id.as_str()))
    });
    bidders.append(&mut out);
    bidders
}
