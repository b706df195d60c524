//! Charges a simulation's winners, and reports the clicks on them.

use allot_api::v1::{Billing, Event, EventKind, ReportEventsRequest};
use allot_auction::{Award, ClickRate, Market, Micros};
use allot_protocol::pb::{Charges, Claims, charge_result, command, outcome};
use allot_protocol::{AuctionParams, Charge, CountedPlacement, Settings, Signer, bid_key};
use foldhash::HashMap;

use crate::local_ledger::LocalLedger;
use crate::{Error, Scenario};

pub(crate) struct Biller<'a> {
    settings: Settings,
    signer: Signer,
    /// If clicks are drawn: each bid's true rate, by its bidder and its key.
    true_rates: Option<HashMap<(&'a str, u64), u32>>,
    random: fastrand::Rng,
}

impl<'a> Biller<'a> {
    pub fn new(scenario: &'a Scenario, settings: Settings) -> Self {
        let rates = scenario.bidders.iter().flat_map(|bidder| {
            let bids = bidder.bids.iter().flat_map(|list| &list.bids).filter(|bid| !bid.negative);
            bids.map(|bid| {
                ((bidder.id.as_str(), bid_key(&bid.keyword, &bid.ad_id)), bid.click_rate_ppm)
            })
        });
        Self {
            settings,
            signer: Signer::new(&LocalLedger::key()),
            true_rates: scenario.clicks.map(|_| rates.collect()),
            random: fastrand::Rng::with_seed(scenario.clicks.map_or(0, |it| it.seed)),
        }
    }

    /// Takes a market's awards, each with its request, and gives what was billed.
    pub fn bill(
        &mut self,
        ledger: &mut LocalLedger,
        (market, revisions): (&Market, &[u64]),
        awards: &[(Award, &AuctionParams)],
    ) -> Result<Micros, Error> {
        let id = |award: &Award| market.contenders()[award.offer.contender].id.as_str();
        let learned_bid = |award: &Award| {
            (self.settings.learns() && award.terms.pays_per_click).then(|| key_of(market, award))
        };
        let charges = awards.iter().map(|(award, request)| {
            let user = if award.terms.cap > 0 { request.auction(&self.settings).user } else { 0 };
            Charge {
                bidder_id: id(award),
                revision: revisions[award.offer.contender],
                settings_version: self.settings.version,
                amount: award.expected(),
                placements: 1,
                user: if user == 0 { 0 } else { self.signer.user_key().hash(user) },
                ..Charge::default()
            }
        });
        let mut charges: Charges = charges.collect();
        let bids: Vec<_> = awards.iter().map(|(award, _)| learned_bid(award)).collect();
        for (at, ((award, _), bid)) in (0..).zip(awards.iter().zip(&bids)) {
            let (weight_ppm, billed) = (award.weight.millionths(), Micros::ZERO);
            bid.iter().for_each(|&bid| {
                charges.count_placement(CountedPlacement { charge: at, bid, weight_ppm, billed })
            });
        }
        let Some(outcome::Kind::Charged(charged)) =
            ledger.command(command::Kind::Charge(charges))?
        else {
            return Ok(Micros::ZERO);
        };

        let (results, mut billed, mut events) =
            (charged.results.unwrap_or_default(), Micros::ZERO, Vec::new());
        for (at, (award, request)) in awards.iter().enumerate() {
            let Some(charge_result::Kind::Receipt(receipt)) = results.get(at) else { continue };
            if !award.terms.pays_per_click {
                billed = billed.plus(award.expected());
            } else if let Some(price) = self.click(market, award, request) {
                let mut claims = Claims {
                    bidder_id: id(award).into(),
                    billing: Billing::Click.into(),
                    price_micros: price.get(),
                    held_micros: award.expected().get(),
                    receipt: Some(receipt),
                    bid: bids[at].unwrap_or(0),
                    learned: bids[at].is_some(),
                    ..Claims::default()
                };
                events.push(Event {
                    token: self.signer.sign(&mut claims),
                    kind: EventKind::Click.into(),
                    value_micros: 0,
                });
            }
        }
        if !events.is_empty()
            && let Some(outcome::Kind::Billed(response)) =
                ledger.command(command::Kind::Bill(ReportEventsRequest { events }))?
        {
            billed = billed
                .plus(response.results.iter().map(|it| Micros::clamped(it.billed_micros)).sum());
        }
        Ok(billed)
    }

    /// What a placement bills, if it is clicked. A rate that its request gives is taken to be true.
    fn click(&mut self, market: &Market, award: &Award, request: &AuctionParams) -> Option<Micros> {
        let Some(true_rates) = &self.true_rates else { return Some(award.expected()) };
        let (id, ad) = (
            market.contenders()[award.offer.contender].id.as_str(),
            market.names.get(award.offer.ad),
        );
        let context = request.filter(&self.settings).context.read().unwrap_or_default();
        let of_request = context.candidates().find(|it| it.ad_id == ad).and_then(|it| it.rate);
        let rate = of_request
            .or_else(|| ClickRate::from_ppm(*true_rates.get(&(id, key_of(market, award)))?))?;
        let chance = u64::from(rate.millionths()) * u64::from(award.weight.millionths());
        (self.random.u64(..1_000_000_000_000) < chance).then_some(award.price)
    }
}

fn key_of(market: &Market, award: &Award) -> u64 {
    bid_key(market.names.get(award.offer.keyword), market.names.get(award.offer.ad))
}
