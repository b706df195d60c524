//! Waits for a round's verdicts, signs the tokens and answers each call as soon as it can be.
//!
//! A shard that hangs holds up only the calls that it was to charge.

use std::sync::Arc;

use allot_api::v1::{Billing, Placement};
use allot_wire::Signer;
use allot_wire::pb::session_response::Kind as Reply;
use allot_wire::pb::{Charged, Claims, Outcome, Receipt, Verdicts, outcome, verdict};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use super::Rounds;
use super::tally::Ticket;
use crate::call::Part;
use crate::link::{Pending, Trouble};
use crate::query::Fate;

/// How the charges sent to one shard stand.
pub enum Standing {
    Waiting,
    Judged(Verdicts, Box<Signer>),
    Troubled(Trouble),
    /// The shard was left out of the round, so nothing was sent.
    Absent,
}

impl From<Result<Reply, Trouble>> for Standing {
    fn from(reply: Result<Reply, Trouble>) -> Self {
        match reply {
            Ok(Reply::Outcome(Outcome {
                kind:
                    Some(outcome::Kind::Charged(Charged { verdicts: Some(verdicts), key: Some(key) })),
            })) => Self::Judged(verdicts, Signer::new(&key).into()),
            Ok(_) => Self::Troubled(Trouble::InDoubt),
            Err(trouble) => Self::Troubled(trouble),
        }
    }
}

/// Each part comes with a ticket for each of its slots that is due, in order. Each shard has its
/// pending reply, or none if nothing was sent.
pub async fn settle(
    mut parts: Vec<(Part, Vec<Ticket>)>,
    sent: Vec<Option<Pending>>,
    rounds: &Arc<Rounds>,
) {
    let standing =
        |sent: &Option<_>| if sent.is_some() { Standing::Waiting } else { Standing::Absent };
    let mut standings: Vec<_> = sent.iter().map(standing).collect();
    let mut replies: FuturesUnordered<_> = (sent.into_iter().enumerate())
        .filter_map(|(shard, pending)| Some((shard, pending?)))
        .map(|(shard, pending)| async move { (shard, pending.reply().await) })
        .collect();
    loop {
        let now = Instant::now();
        let waits = |ticket: &Ticket| matches!(standings[ticket.shard.0], Standing::Waiting);
        let done = |(part, tickets): &mut (Part, Vec<Ticket>)| {
            !tickets.iter().any(waits) || now >= part.settle_by()
        };
        let mut unfinished = Vec::new();
        for (mut part, tickets) in parts.extract_if(.., done).collect::<Vec<_>>() {
            let may_retry = now < part.schedule.last_start;
            let mut tickets = tickets.into_iter();
            for query in part.charging() {
                query.settle(|placement| {
                    let ticket = tickets.next().expect("each slot that is due has a ticket");
                    match fate(&mut standings[ticket.shard.0], ticket, placement) {
                        Fate::InDoubt if !may_retry => Fate::Unknowable,
                        Fate::Refused => {
                            rounds.meters.refusals.add(1, &[]);
                            Fate::Refused
                        }
                        fate => fate,
                    }
                });
            }
            unfinished.extend(part.hand_over().then_some(part));
        }
        if !unfinished.is_empty() {
            rounds.start_round(unfinished);
        }
        let Some(soonest) = parts.iter().map(|(part, _)| part.settle_by()).min() else { return };
        if let Ok(Some((shard, reply))) = timeout_at(soonest, replies.next()).await {
            standings[shard] = reply.into();
        }
    }
}

fn fate(standing: &mut Standing, ticket: Ticket, placement: &mut Placement) -> Fate {
    match standing {
        Standing::Judged(verdicts, signer) => match verdicts.get(ticket.charge as usize) {
            Some(verdict::Kind::Receipt(first)) => {
                let receipt = Receipt { serial: first.serial + u64::from(ticket.showing), ..first };
                let holds = placement.billing() != Billing::Allocation;
                let mut claims = Claims {
                    key_id: 0,
                    bidder_id: std::mem::take(&mut placement.bidder_id),
                    billing: placement.billing,
                    price_micros: placement.price_micros,
                    held_micros: if holds { placement.expected_micros } else { 0 },
                    receipt: Some(receipt),
                };
                let token = signer.sign(&mut claims);
                placement.bidder_id = claims.bidder_id;
                Fate::Confirmed { token }
            }
            Some(verdict::Kind::Refused(_)) => Fate::Refused,
            Some(verdict::Kind::Forgotten(_)) | None => Fate::Unknowable,
        },
        Standing::Troubled(Trouble::NotDone) => Fate::NotDone,
        Standing::Troubled(Trouble::InDoubt) => Fate::InDoubt,
        Standing::Waiting | Standing::Absent => Fate::Unknowable,
    }
}
