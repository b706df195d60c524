//! A shard's life: any calls that pass a router's checks, applied, scored and decided.

mod calls;
mod round;
mod shard;

use allot_api::v1::{
    CreditWalletRequest, DeleteBidderRequest, EditBidsRequest, Event, PutBiddersRequest,
    PutWalletRequest, RefundRequest, ReportEventsRequest, SetProfileRequest,
    WithdrawFromWalletRequest,
};
use allot_protocol::pb::command::Kind as Command;
use allot_protocol::{AuctionParams, BidName, Partition, check_update, limits, split_plan};
use arbitrary::{Result, Unstructured};

pub use self::shard::Shard;

const MOST_STEPS: usize = 64;

pub fn run(input: &[u8]) {
    let (mut input, mut shard, mut tokens) = (Unstructured::new(input), Shard::new(), Vec::new());
    for _ in 0..MOST_STEPS {
        if input.is_empty() || step(&mut input, &mut shard, &mut tokens).is_err() {
            break;
        }
    }
    check_restart(&mut shard);
}

fn check_restart(shard: &mut Shard) {
    let [before, after] = shard.restart();
    assert_eq!(before, after, "a restart changes what operators read");
}

fn step(input: &mut Unstructured<'_>, shard: &mut Shard, tokens: &mut Vec<String>) -> Result<()> {
    match input.int_in_range(0..=15)? {
        0..=3 => {
            let requests = calls::list(input, 6, calls::request)?.into_iter();
            let checked = requests.filter_map(|request| AuctionParams::of_request(request).ok());
            tokens.extend(round::serve(
                shard,
                &checked.map(|(params, _)| params).collect::<Vec<_>>(),
            ));
        }
        4 => shard.wait(*input.choose(&[
            1,
            60,
            301,
            900,
            3600,
            86_400,
            40 * 86_400,
            500 * 86_400,
        ])?),
        5 => check_restart(shard),
        6 => calls::reads(input)?.into_iter().for_each(|kind| drop(shard.read(kind))),
        _ => {
            if let Some(command) = checked_command(input, shard, tokens)? {
                shard.apply(command);
            }
        }
    }
    Ok(())
}

/// `None` if a router would refuse the call.
fn checked_command(
    input: &mut Unstructured<'_>,
    shard: &Shard,
    tokens: &[String],
) -> Result<Option<Command>> {
    let token = |input: &mut Unstructured<'_>| input.choose(tokens).cloned().unwrap_or_default();
    Ok(match input.int_in_range(0..=13)? {
        0..=3 => {
            let mut update = calls::bidder(input)?;
            let checked = check_update(&mut update).ok();
            checked.map(|()| Command::Put(PutBiddersRequest { bidders: vec![update] }))
        }
        4 => {
            let (put, remove) =
                (calls::list(input, 3, calls::bid)?, calls::list(input, 3, calls::bid)?);
            let mut names = std::collections::HashSet::new();
            let is_valid = (put.iter().chain(&remove))
                .all(|bid| limits::bid(bid).is_ok() && names.insert(BidName::of(bid)));
            drop(names);
            let edit =
                EditBidsRequest { bidder_id: calls::id(input)?, put, remove, revision: None };
            is_valid.then_some(Command::EditBids(edit))
        }
        5 => Some(Command::Delete(DeleteBidderRequest { id: calls::id(input)? })),
        6 => {
            let next = shard.ledger.settings().updated(&calls::settings(input)?);
            next.ok().map(|settings| Command::Configure(*settings))
        }
        7 | 8 => {
            let events = calls::list(input, 4, |input| {
                let (kind, value_micros) = (input.int_in_range(0..=4)?, calls::amount(input)?);
                Ok(Event { token: token(input), kind, value_micros })
            })?;
            Some(Command::Bill(ReportEventsRequest { events }))
        }
        9 => Some(Command::PutWallet(PutWalletRequest {
            id: calls::id(input)?,
            time_zone: calls::maybe(input, calls::zone)?,
            ..PutWalletRequest::default()
        })),
        10 | 11 => {
            let (id, amount_micros) = (calls::id(input)?, calls::amount(input)?);
            let (key, reason) = (input.arbitrary::<u8>()?.to_string(), String::new());
            let checked = limits::transfer(amount_micros, &key, &reason).ok();
            checked.and(Some(match input.int_in_range(0..=2)? {
                0 => Command::Credit(CreditWalletRequest { id, amount_micros, key, reason }),
                1 => {
                    Command::Withdraw(WithdrawFromWalletRequest { id, amount_micros, key, reason })
                }
                _ => {
                    let token = if input.arbitrary()? { token(input) } else { String::new() };
                    Command::Refund(RefundRequest {
                        bidder_id: id,
                        amount_micros,
                        key,
                        reason,
                        token,
                    })
                }
            }))
        }
        12 => {
            let parts = split_plan(calls::plan(input)?, &Shard::layout(), Partition::of_bidder);
            parts.ok().and_then(|mut parts| parts.pop()).map(Command::PutPlan)
        }
        _ => {
            let traffic = calls::list(input, 8, |input| input.arbitrary())?;
            limits::profile(&traffic).ok().map(|()| Command::Profile(SetProfileRequest { traffic }))
        }
    })
}
