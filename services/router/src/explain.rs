//! Runs one auction on complete lists, charges nothing, and says how each bidder fared.

use std::cmp::Reverse;
use std::time::Duration;

use allot_api::v1::{
    Exclusion, ExplainRequest, ExplainResponse, Explanation, Failure, FailureReason,
};
use allot_auction::{Auction, Award, ClickRate, Fraction, LeftOut, Market, Micros, Offer, Rules};
use allot_protocol::limits::EXPLAINED_BIDDERS;
use allot_protocol::pb::{ExplainFor, Explained, ExplainedBid, Filters, read};
use allot_protocol::{AuctionParams, Settings};
use foldhash::HashSet;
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
        let Offers { settings, shards, partial } =
            self.all_offers(&params, None, deadlines).await?;
        let matching = shards.iter().map(|it| it.omitted + it.bids.len() as u32).sum::<u32>();
        let filter = params.filter(&settings);
        let bidders = rank(&shards, settings.rules(), params.auction(&settings), EXPLAINED_BIDDERS);
        Ok(ExplainResponse {
            omitted: matching - bidders.len() as u32,
            bidders,
            partial,
            normalized_query: filter.text.into(),
            reserve_micros: filter.reserve.get(),
        })
    }

    /// Bidder `wanted` is among them if it matches at all.
    pub(crate) async fn all_offers(
        &self,
        params: &AuctionParams,
        wanted: Option<&str>,
        deadlines: Deadlines,
    ) -> Result<Offers, Failure> {
        let (settings, results) = loop {
            let (settings, mut filters) = (self.cluster.settings(), Filters::default());
            filters.push(params.filter(&settings));
            let kind = match wanted {
                Some(id) => read::Kind::ExplainFor(ExplainFor {
                    filters: Some(filters),
                    bidder_id: id.into(),
                }),
                None => read::Kind::Explain(filters),
            };
            let results =
                self.cluster.read_all(kind, (deadlines.silence_limit, deadlines.answer_by)).await;
            if self.cluster.settings() == settings {
                break (settings, results);
            }
        };
        if let (Err(cause), true) = (&results[0], results.iter().all(Result::is_err)) {
            return Err(Failure::new(FailureReason::Unavailable, cause));
        }
        if let Some(rejection) =
            results.iter().flatten().find_map(|result| result.rejection.as_ref())
        {
            return Err(Failure::new(FailureReason::Internal, &rejection.message));
        }
        let partial = results.iter().any(Result::is_err);
        let shards = results.into_iter().flatten().flat_map(|it| it.explained).collect();
        Ok(Offers { settings, shards, partial })
    }
}

/// What the shards say of one request's bidders.
pub struct Offers {
    pub settings: Settings,
    pub shards: Vec<Explained>,
    pub partial: bool,
}

/// The eligible bidders best first, then those that are out, up to `most`.
pub fn rank(
    shards: &[Explained],
    rules: Rules,
    auction: Auction<'_>,
    most: usize,
) -> Vec<Explanation> {
    let (mut market, mut rows) = (Market::new(rules), Vec::new());
    for shard in shards {
        let contenders = shard.contenders.iter().flat_map(|it| it.typed(rules.policy()));
        let (first, mut counted) = (market.contenders().len(), HashSet::default());
        market.add_contenders(contenders.map(|it| it.0));
        for found in &shard.bids {
            let contender = first + found.contender as usize;
            if contender >= market.contenders().len() {
                break;
            } else if counted.insert(contender) && found.seen_placements > 0 {
                market.count_placements(auction.user, contender, found.seen_placements);
            }
            let ad = market.names.add(found.bid.as_ref().map_or("", |bid| &bid.ad_id));
            // An award then says which row it is of.
            rows.push((
                Offer { ad, keyword: rows.len() as u32, ..offer_of(contender, found) },
                found,
            ));
        }
    }
    let takes_part = |found: &ExplainedBid| found.exclusion() == Exclusion::Unspecified;
    let list = market.add_list(
        0,
        rows.iter().filter(|it| takes_part(it.1)).map(|it| it.0),
        LeftOut::Nothing,
    );
    // A bidder's price does not depend on the number of slots, so giving each a slot prices each.
    let (slots, auction) = (auction.slots, Auction { lists: &[list], slots: most, ..auction });
    let mut awards = Vec::new();
    market.preview(auction, &mut awards).expect("the list is complete");

    let row = |(offer, found): (Offer, &ExplainedBid)| {
        let (contender, bid) =
            (&market.contenders()[offer.contender], found.bid.clone().unwrap_or_default());
        let per_click = |ppm: u32| if contender.terms.pays_per_click { ppm } else { 0 };
        Explanation {
            click_rate_ppm: per_click(found.click_rate_ppm),
            given_click_rate_ppm: per_click(bid.click_rate_ppm),
            learned_click_rate_ppm: found.learned_click_rate_ppm,
            quality_ppm: found.quality_ppm,
            bidder_id: contender.id.to_string(),
            ad_id: bid.ad_id,
            keyword: bid.keyword,
            bid_micros: bid.bid_micros,
            expected_bid_micros: offer.expected().get(),
            psi: contender.funds.psi(),
            weight: contender.weight.get(),
            planned: offer.planned,
            excluded_ads: found.excluded_ads.clone(),
            exclusion: found.exclusion,
            ..Explanation::default()
        }
    };
    let mut rows: Vec<_> = rows.into_iter().map(Some).collect();
    let eligible = (1..).zip(&awards).filter_map(|(rank, award)| {
        Some(Explanation {
            score: rules.policy().figure(award.score),
            price_micros: award.price.get(),
            slot: if rank <= slots { rank as u32 } else { 0 },
            exclusion: Exclusion::Unspecified.into(),
            ..row(rows[award.offer.keyword as usize].take()?)
        })
    });
    let mut bidders: Vec<_> = eligible.collect();
    if bidders.len() < most {
        let mut out: Vec<_> = rows.into_iter().flatten().collect();
        out.sort_by_key(|(it, _)| (Reverse(it.expected()), &market.contenders()[it.contender].id));
        bidders.extend(out.into_iter().take(most - bidders.len()).map(|(offer, found)| {
            let passed_over = || passed_over(&market, &awards, &offer, auction.user != 0, found);
            let exclusion = if takes_part(found) { passed_over() } else { found.exclusion() };
            Explanation { exclusion: exclusion.into(), ..row((offer, found)) }
        }));
    }
    let mut ads_left = EXPLAINED_BIDDERS;
    for bidder in &mut bidders {
        bidder.excluded_ads.truncate(ads_left);
        ads_left -= bidder.excluded_ads.len();
    }
    bidders
}

/// Why an offer that takes part would get no slot, however many there were.
fn passed_over(
    market: &Market,
    awards: &[Award],
    offer: &Offer,
    has_user: bool,
    found: &ExplainedBid,
) -> Exclusion {
    let (bidder, ad) = (&market.contenders()[offer.contender], market.names.get(offer.ad));
    let won = awards.iter().filter(|it| it.offer.contender == offer.contender).count() as u32;
    let is_capped =
        has_user && (1..=won + found.seen_placements).contains(&bidder.terms.cap.into());
    let shares_too_little = || {
        let others = awards
            .iter()
            .filter(|it| market.contenders()[it.offer.contender].wallet == bidder.wallet);
        bidder.funds.wallet_left() < others.map(|it| it.cover).sum::<Micros>().plus(offer.bid)
    };
    if won == 0 && !bidder.funds.covers(offer.bid) {
        found.if_unable()
    } else if won > bidder.terms.more_slots.into() {
        Exclusion::OtherAdsFirst
    } else if is_capped {
        Exclusion::FrequencyCap
    } else if offer.is_candidate && awards.iter().any(|it| market.names.get(it.offer.ad) == ad) {
        Exclusion::AdOutscored
    } else if bidder.wallet.is_some() && shares_too_little() {
        Exclusion::WalletEmpty
    } else {
        found.if_unable()
    }
}

fn offer_of(contender: usize, found: &ExplainedBid) -> Offer {
    Offer {
        contender,
        bid: Micros::clamped(found.bid.as_ref().map_or(0, |it| it.bid_micros)),
        rate: ClickRate::from_ppm(found.click_rate_ppm).unwrap_or(ClickRate::ALWAYS),
        ad: 0,
        keyword: 0,
        quality: Fraction::from_ppm(found.quality_ppm).unwrap_or(Fraction::ONE),
        is_candidate: found.is_candidate,
        place: found.place,
        planned: found.planned,
    }
}
