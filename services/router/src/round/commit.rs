//! The second half of a round: record the plans of request ids, and charge.

use std::sync::Arc;

use allot_wire::pb::session_request::Kind as Request;
use allot_wire::pb::session_response::Kind as Reply;
use allot_wire::pb::{Decisions, Layout, Outcome, command, outcome};
use tokio::time::Instant;

use super::batch::AuctionBatch;
use super::gather::gather;
use super::settle::settle;
use super::step::Step;
use super::tally::{Tally, Ticket};
use super::turn::{After, Turn};
use super::{OpenSlots, Rounds, open_queries};
use crate::call::Part;
use crate::link::{Confirmation, Pending};
use crate::query::{Fate, Query};

/// Queries whose auctions have run.
pub struct Commit {
    rounds: Arc<Rounds>,
    after: After,
    pub parts: Vec<Part>,
    pub batch: AuctionBatch,
    /// By shard: whether it takes part.
    pub present: Vec<bool>,
    /// By shard: what goes with its charges, if the auctions spent its bidders' money.
    pub confirmations: Vec<Option<Confirmation>>,
    pub open_slots: Option<OpenSlots>,
}

impl Commit {
    /// With no queries yet.
    pub fn new(rounds: &Arc<Rounds>, after: After) -> Self {
        let batch = AuctionBatch::empty(rounds.cluster.settings());
        let present = rounds.cluster.links.iter().map(|link| link.is_up()).collect();
        let (parts, confirmations, open_slots) = Default::default();
        Self { rounds: Arc::clone(rounds), after, parts, batch, present, confirmations, open_slots }
    }

    /// Keeps `permits` until the charges are sent.
    pub async fn run(mut self, permits: impl Send) {
        let cluster = Arc::clone(&self.rounds.cluster);
        let layout = cluster.layout().expect("a round has the layout before it decides");
        self.record(layout).await;
        self.after.charges().await;
        self.parts.retain_mut(Part::hand_over);
        self.withdraw_late_parts();

        let step = Step::begin("charge", &self.parts);
        let (tickets, sent) = self.charge(layout, &step);
        self.parts.iter_mut().for_each(|part| part.turn = Turn::default());
        drop((permits, self.batch));
        settle(self.parts.into_iter().zip(tickets).collect(), sent, &self.rounds).await;
    }

    /// Charges whose verdicts nobody can wait for are not sent. Another round ends their queries.
    fn withdraw_late_parts(&mut self) {
        let now = Instant::now();
        let mut late: Vec<_> =
            self.parts.extract_if(.., |part| now >= part.schedule.last_seal).collect();
        if !late.is_empty() {
            for part in &mut late {
                part.charging().for_each(|query| query.settle(|_| Fate::NotDone));
                part.turn = Turn::default();
            }
            self.rounds.start_round(late);
        }
    }

    /// Sends the charges. Gives each part's tickets, and each shard's reply if anything was sent.
    fn charge(&mut self, layout: &Layout, step: &Step) -> (Vec<Vec<Ticket>>, Vec<Option<Pending>>) {
        let mut tally = Tally::new(&self.batch, layout);
        let tickets = self.parts.iter_mut().map(|part| {
            let slots = part.charging().flat_map(|query| &query.slots);
            slots.filter_map(|slot| tally.add(slot)).collect()
        });
        let tickets: Vec<_> = tickets.collect();
        let sent = self.rounds.cluster.links.iter().zip(tally.finish()).map(|(link, charges)| {
            let any = charges.count > 0 && self.present[link.shard.0];
            let request = Request::Command(command::Kind::Charge(charges).into());
            let confirmation = self.confirmations.get_mut(link.shard.0).and_then(Option::take);
            any.then(|| link.send_confirming(request, &step.traceparents, confirmation))
        });
        (tickets, sent.collect())
    }

    /// Has each new plan recorded by its id's shard, or learns of the plan that came first.
    async fn record(&mut self, layout: &Layout) {
        let proposals = open_queries(&mut self.parts).filter(|query| query.awaits_ruling()).count();
        if proposals == 0 {
            return;
        }
        let home = |query: &Query| Some(layout.owner(query.request_key()?.partition()).0);
        let mut decisions = vec![Decisions::default(); layout.shards as usize];
        let mut origins = self.rounds.draw(proposals);
        for query in open_queries(&mut self.parts) {
            let decision = query.propose(|| origins.next().expect("each proposal has a number"));
            if let Some((home, (key, plan))) = home(query).zip(decision) {
                decisions[home].push(key, &plan);
            }
        }
        let requests = decisions.into_iter().map(|decisions| {
            let any = decisions.count > 0;
            any.then(|| Request::Command(command::Kind::Decide(decisions).into()))
        });
        let limits =
            self.parts.iter().map(|part| (part.schedule.patience, part.schedule.answer_by));
        let Some(limits) = limits.reduce(|a, b| (a.0.min(b.0), a.1.min(b.1))) else { return };
        let step = Step::begin("record", &self.parts);
        let gathered =
            gather(&self.rounds.cluster, requests.collect(), &step.traceparents, limits).await;
        let rulings = gathered.replies.into_iter().map(|it| match it.map(|it| it.reply) {
            Some(Reply::Outcome(Outcome { kind: Some(outcome::Kind::Decided(it)) })) => it.rulings,
            _ => Vec::new(),
        });
        let mut rulings: Vec<_> = rulings.map(Vec::into_iter).collect();
        for query in open_queries(&mut self.parts).filter(|query| query.awaits_ruling()) {
            query.obey(home(query).and_then(|home| rulings[home].next()?.kind));
        }
    }
}
