//! Serves a scenario's queries one at a time, under one policy.

use std::ops::Range;

use allot_api::v1::{Bidder, BidderUpdate, SetProfileRequest};
use allot_auction::{Auction, ListId, Micros};
use allot_ledger::INTERVAL_SECONDS;
use allot_protocol::pb::command;
use allot_protocol::{Partition, Settings, split_plan};

use crate::billing::Biller;
use crate::local_ledger::LocalLedger;
use crate::{Error, Scenario};

/// Bounds the memory of a batch's complete lists.
const BATCH: usize = 2048;

/// What a policy made of a scenario.
#[derive(Clone, Debug, Default)]
pub struct Run {
    pub revenue: Micros,
    /// Queries that got at least one ad.
    pub filled: u64,
    /// As the last query left them, in tie order.
    pub bidders: Vec<Bidder>,
    /// One for each mark.
    pub samples: Vec<Sample>,
}

/// How things stood after the last query before a mark.
#[derive(Clone, Debug)]
pub struct Sample {
    pub revenue: Micros,
    /// The share of its daily budget that each of [`Run::bidders`] had spent.
    pub used: Vec<f32>,
}

impl Scenario {
    /// Takes a sample at each of `marks`, which must rise.
    pub fn run(&self, settings: Settings, marks: &[i64]) -> Result<Run, Error> {
        let mut bidders = self.bidders.clone();
        if let Some(guess) = self.clicks.and_then(|it| it.guess) {
            let bids = bidders.iter_mut().flat_map(|it| &mut it.bids).flat_map(|it| &mut it.bids);
            bids.for_each(|bid| bid.click_rate_ppm = guess.millionths());
        }
        let mut ledger =
            LocalLedger::open(bidders, &self.wallets, settings, self.log.period().start)?;
        let mut biller = Biller::new(self, settings);
        ledger
            .command(command::Kind::Profile(SetProfileRequest { traffic: self.profile.clone() }))?;
        let parts = split_plan(self.plan.clone(), &LocalLedger::layout(), Partition::of_bidder);
        for part in parts.map_err(Error::Refused)? {
            ledger.command(command::Kind::PutPlan(part))?;
        }
        // Between these times and within a step, only spend changes a decision.
        let limits = self.bidders.iter().flat_map(|it| [it.start_time(), it.end_time()]);
        let mut cuts: Vec<_> = limits.chain(marks.iter().copied()).chain([i64::MAX]).collect();
        cuts.sort_unstable();
        let any =
            |term: fn(&BidderUpdate) -> &str| self.bidders.iter().any(|it| !term(it).is_empty());
        let step = match (any(BidderUpdate::frequency_cap), any(BidderUpdate::schedule)) {
            (true, _) => 1,
            (false, true) => 60,
            (false, false) => INTERVAL_SECONDS,
        };

        let (mut run, mut next) = (Run::default(), 0);
        loop {
            let time = self.log.times.get(next).copied().unwrap_or(i64::MAX);
            while marks.get(run.samples.len()).is_some_and(|mark| *mark <= time) {
                let used = ledger.bidders().iter().map(used).collect();
                run.samples.push(Sample { revenue: run.revenue, used });
            }
            if next == self.log.count() {
                return Ok(Run { bidders: ledger.bidders(), ..run });
            }
            ledger.wait_until(time);
            let until =
                ((time / step + 1) * step).min(cuts[cuts.partition_point(|cut| *cut <= time)]);
            let end = self.log.before(until).min(next + BATCH);
            self.serve(next..end, (&mut ledger, &mut biller), settings, &mut run)?;
            next = end;
        }
    }

    fn serve(
        &self,
        queries: Range<usize>,
        (ledger, biller): (&mut LocalLedger, &mut Biller<'_>),
        settings: Settings,
        run: &mut Run,
    ) -> Result<(), Error> {
        let (requests, asked) = self.log.distinct(queries);
        let (mut market, revisions) = ledger.market(&requests, asked.len() as u64);
        let (mut awards, mut all) = (Vec::new(), Vec::new());
        for ask in asked {
            let auction = Auction {
                lists: &[ask as ListId],
                slots: self.slots.max(1),
                ..requests[ask].auction(&settings)
            };
            market.run(auction, &mut awards).expect("the lists are complete");
            run.filled += u64::from(!awards.is_empty());
            all.extend(awards.drain(..).map(|award| (award, requests[ask])));
        }
        run.revenue = run.revenue.plus(biller.bill(ledger, (&market, &revisions), &all)?);
        Ok(())
    }
}

fn used(bidder: &Bidder) -> f32 {
    bidder.spent_today_micros as f32 / bidder.daily_budget_micros.max(1) as f32
}
