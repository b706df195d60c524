//! Takes requests through scoring, the auctions and the charges.

use allot_api::v1::Billing;
use allot_auction::{Auction, Award, ListId, Market, Micros};
use allot_protocol::pb::{Charges, Claims, Filters, ScoreRequest, charge_result, command, outcome};
use allot_protocol::{AuctionParams, Charge, CountedPlacement, Signer, bid_key};

use super::Shard;

/// Gives the placements' tokens.
pub fn serve(shard: &mut Shard, requests: &[AuctionParams]) -> Vec<String> {
    if requests.is_empty() {
        return Vec::new();
    }
    score(shard, requests);
    let settings = *shard.ledger.settings();
    let filters = requests.iter().map(|request| request.filter(&settings));
    let (mut market, revisions) = shard.scorer.market(&shard.ledger, filters);
    let mut tokens = Vec::new();
    for (list, request) in (0..).zip(requests) {
        let lists: [ListId; 1] = [list];
        let (auction, mut awards) =
            (Auction { lists: &lists, ..request.auction(&settings) }, Vec::new());
        market.run(auction, &mut awards).expect("the lists are complete");
        assert!(awards.len() <= request.slots);
        for award in awards {
            assert!(award.price <= award.offer.bid, "{award:?} costs more than its bid");
            let revision = revisions[award.offer.contender];
            tokens.extend(charge(shard, &market, &award, revision, auction.user));
        }
    }
    tokens
}

/// The short lists that a router asks for, and the explanations.
fn score(Shard { ledger, scorer, .. }: &mut Shard, requests: &[AuctionParams]) {
    let (settings, mut filters) = (*ledger.settings(), Filters::default());
    for request in requests {
        filters.push(request.filter(&settings));
        scorer.explain(ledger, request.filter(&settings), "a");
    }
    let slots: Vec<_> = requests.iter().map(|request| request.slots as u32).collect();
    let request = ScoreRequest {
        settings: Some(*settings),
        filters: Some(filters),
        ranks: slots.clone(),
        slots,
        margin: 1.0,
        queries: requests.len() as u32,
        ..ScoreRequest::default()
    };
    scorer.score(ledger, &request);
    scorer.keep_samples(ledger, requests.iter().map(|request| request.sample(1)).collect());
    if let Some(bidder) = ledger.accounts().find("a") {
        scorer.matched_samples(ledger, bidder);
    }
}

fn charge(
    shard: &mut Shard,
    market: &Market,
    award: &Award,
    revision: u64,
    user: u64,
) -> Option<String> {
    let (settings, mut signer) = (*shard.ledger.settings(), Signer::new(&Shard::key()));
    let bidder_id = market.contenders()[award.offer.contender].id.as_str();
    let accounts = shard.ledger.accounts();
    let billing = accounts[accounts.find(bidder_id)?].terms.billing;
    let is_capped = award.terms.cap > 0 && user != 0;
    let mut charges = Charges::from_iter([Charge {
        bidder_id,
        revision,
        settings_version: settings.version,
        amount: award.expected(),
        needs: award.cover,
        placements: 1,
        user: if is_capped { signer.user_key().hash(user) } else { 0 },
        ..Charge::default()
    }]);
    let bid = bid_key(market.names.get(award.offer.keyword), market.names.get(award.offer.ad));
    let billed = if billing == Billing::Allocation { award.expected() } else { Micros::ZERO };
    charges.count_placement(CountedPlacement {
        charge: 0,
        bid,
        weight_ppm: award.weight.millionths(),
        billed,
    });
    let outcome::Kind::Charged(charged) = shard.apply(command::Kind::Charge(charges))? else {
        return None;
    };
    let charge_result::Kind::Receipt(receipt) = charged.results?.get(0)? else { return None };
    Some(signer.sign(&mut Claims {
        bidder_id: bidder_id.into(),
        billing: billing.into(),
        price_micros: award.price.get(),
        held_micros: award.expected().minus(billed).get(),
        receipt: Some(receipt),
        bid,
        learned: settings.learns() && award.terms.pays_per_click,
        ..Claims::default()
    }))
}
