//! Sorts what callers were told into the placements that the ledgers must have, and those in doubt.

use std::collections::{BTreeMap, BTreeSet};

use allot_api::v1::{AllocateResponse, FailureReason, Placement};
use allot_protocol::Token;

use super::market::CAP;
use super::{Attempt, AuditedBidder, History, Market, Span, Violation};

/// A placement that a client was told of.
pub struct SeenPlacement<'a> {
    pub placement: &'a Placement,
    pub day: i32,
    /// It was charged at some time in this span.
    pub span: Span,
}

/// The acknowledged placements by bidder and serial, and the slots in doubt by keyword.
#[derive(Default)]
pub struct Acknowledged<'a> {
    pub placements: BTreeMap<&'a str, BTreeMap<u64, SeenPlacement<'a>>>,
    /// Those of `placements`.
    pub tokens: BTreeSet<&'a str>,
    pub in_doubt: BTreeMap<&'a str, u64>,
    /// By bidder and user.
    capped: BTreeMap<(&'a str, &'a str), usize>,
}

/// The tries of one request id are one call. Every other attempt is a call of its own.
pub fn calls(history: &History) -> impl Iterator<Item = (Span, Vec<&Attempt>)> {
    let mut calls = BTreeMap::<(&str, usize), Vec<&Attempt>>::new();
    for (at, attempt) in history.attempts.iter().enumerate() {
        let id = attempt.request.request_id.as_str();
        calls.entry((id, if id.is_empty() { at } else { 0 })).or_default().push(attempt);
    }
    calls.into_values().map(|tries| {
        let start = tries.iter().map(|attempt| attempt.span.start).min().unwrap_or_default();
        (start..tries.iter().map(|attempt| attempt.span.end).max().unwrap_or(start), tries)
    })
}

pub fn read<'a>(market: &Market, history: &'a History) -> Result<Acknowledged<'a>, Violation> {
    let sellers: BTreeMap<_, _> = market.sellers.iter().map(|it| (it.id.as_str(), it)).collect();
    let mut told = Acknowledged::default();
    for (span, tries) in calls(history) {
        let request = &tries[0].request;
        // The record of its id, or the result of a charge, may have been lost between two tries.
        let spans_loss =
            history.losses.iter().any(|loss| (span.start..=span.end).contains(&loss.span.start));
        if spans_loss && !request.request_id.is_empty() {
            let mut tokens = BTreeSet::new();
            for attempt in tries {
                *told.in_doubt.entry(&request.query).or_default() += u64::from(request.slots);
                let answer = one_answer(&[attempt])?;
                let placements = answer.iter().flat_map(|answer| &answer.placements);
                let new = placements.filter(|placement| tokens.insert(&placement.token));
                told.add(new, attempt, span.clone(), &sellers, history)?;
            }
            continue;
        }
        let answer = one_answer(&tries)?;
        let placements = answer.map_or(&[][..], |answer| &answer.placements);
        let is_unknown = |it: &&Attempt| it.result == Err(FailureReason::OutcomeUnknown);
        // With no slot confirmed, a slot in doubt must fail the call.
        let may_hide_charges =
            answer.map_or(tries.iter().any(is_unknown), |it| it.partial && !placements.is_empty());
        if may_hide_charges {
            let empty_slots = u64::from(request.slots).saturating_sub(placements.len() as u64);
            *told.in_doubt.entry(&request.query).or_default() += empty_slots;
        }
        let end = tries.iter().filter(|it| it.result.is_ok()).map(|it| it.span.end).min();
        told.add(
            placements.iter(),
            tries[0],
            span.start..end.unwrap_or(span.start),
            &sellers,
            history,
        )?;
    }
    Ok(told)
}

impl<'a> Acknowledged<'a> {
    /// Takes the placements of one answer.
    fn add(
        &mut self,
        placements: impl Iterator<Item = &'a Placement>,
        Attempt { request, .. }: &'a Attempt,
        span: Span,
        sellers: &BTreeMap<&str, &AuditedBidder>,
        history: &History,
    ) -> Result<(), Violation> {
        let mut bidders = BTreeSet::new();
        for placement in placements {
            let bidder = placement.bidder_id.as_str();
            let fits = |it: &&AuditedBidder| {
                it.keyword == request.query
                    && placement.price_micros <= it.bid
                    && (!it.is_targeted || request.labels.is_empty())
            };
            let receipt = Token::parse(&placement.token).and_then(|token| token.claims.receipt);
            let has_room = bidders.insert(bidder) && bidders.len() <= request.slots as usize;
            let Some(receipt) =
                receipt.filter(|_| has_room && sellers.get(bidder).is_some_and(fits))
            else {
                return Err(Violation::WrongPlacement { bidder: bidder.into() });
            };
            if history.may_be_lost(bidder, span.start) {
                *self.in_doubt.entry(&request.query).or_default() += 1;
                continue;
            }
            if sellers[bidder].is_capped && !request.user_id.is_empty() {
                let count = self.capped.entry((bidder, &request.user_id)).or_default();
                *count += 1;
                if *count > CAP.0 {
                    return Err(Violation::OverCap {
                        bidder: bidder.into(),
                        user: request.user_id.clone(),
                    });
                }
            }
            self.tokens.insert(&placement.token);
            let seen = SeenPlacement { placement, day: receipt.day, span: span.clone() };
            if self.placements.entry(bidder).or_default().insert(receipt.serial, seen).is_some() {
                return Err(Violation::LostCharge { bidder: bidder.into() });
            }
        }
        Ok(())
    }
}

fn one_answer<'a>(tries: &[&'a Attempt]) -> Result<Option<&'a AllocateResponse>, Violation> {
    let mut first = None;
    for attempt in tries {
        match &attempt.result {
            Ok(answer) if *first.get_or_insert(answer) != answer => {
                return Err(Violation::DifferentAnswers {
                    request_id: attempt.request.request_id.clone(),
                });
            }
            &Err(
                reason @ (FailureReason::InvalidRequest
                | FailureReason::RequestIdReused
                | FailureReason::Internal),
            ) => {
                return Err(Violation::WrongFailure { reason });
            }
            _ => {}
        }
    }
    Ok(first)
}
