//! What goes into columns, tokens and terms comes out the same, and no input makes a reader panic.

use allot_api::v1::{Bidder, Billing, Pacing};
use allot_auction::Micros;
use allot_protocol::pb::charge_result::Kind as ChargeResult;
use allot_protocol::pb::*;
use allot_protocol::{BidderTerms, BudgetDay, Charge, Filter, Signer, TermsUpdate, Token};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use prost::Message;

fn micros() -> impl Strategy<Value = Micros> {
    prop_oneof![0..5_i64, 0..=Micros::LIMIT.get()].prop_map(Micros::clamped)
}

/// Often equal but for their serials and days, as those of one entry are.
fn receipt() -> impl Strategy<Value = Receipt> {
    (any::<(u64, i32)>(), prop_oneof![0..2_i64, any::<i64>()], 0..2_u32).prop_map(
        |((serial, day), time, seconds)| Receipt {
            serial,
            day,
            time,
            hold_seconds: seconds,
            impression_seconds: 60,
            click_seconds: u32::MAX,
            conversion_seconds: seconds,
        },
    )
}

fn limits() -> impl Strategy<Value = BidderTerms> {
    let some = |all: &'static [&str]| option::of(prop::sample::select(all));
    let texts = (some(&["-a:b", "a:b \"c:d e\""]), some(&["sun 22:00-02:00"]), some(&["3/24h"]));
    (texts, 1..4, 1..=100_u32).prop_map(|((targeting, schedule, cap), pacing, max_slots)| {
        BidderTerms {
            targeting: targeting.map(|it| it.parse().unwrap()),
            schedule: schedule.map(|it| it.parse().unwrap()),
            frequency_cap: cap.map(|it| it.parse().unwrap()),
            pacing: Pacing::try_from(pacing).unwrap(),
            max_slots,
            ..BidderTerms::default()
        }
    })
}

fn terms() -> impl Strategy<Value = BidderTerms> {
    let time = || option::of(1..i64::MAX);
    let billing =
        prop::sample::select(&[Billing::Allocation, Billing::Impression, Billing::Click][..]);
    (micros(), option::of(micros()), billing, (limits(), any::<bool>()), ".*", time(), time())
        .prop_map(|(daily_budget, lifetime_budget, billing, (limits, paused), zone, start, end)| {
            BidderTerms {
                daily_budget,
                lifetime_budget,
                billing,
                zone,
                paused,
                start,
                end,
                ..limits
            }
        })
}

fn sent<M: Message + Default>(message: M) -> M {
    M::decode(&message.encode_to_vec()[..]).unwrap()
}

proptest! {
    #[test]
    fn charges_come_back_as_they_went(
        rows in vec((".*", any::<(u64, u32)>(), micros(), micros(), option::of((any::<u64>(), 1..i64::MAX))), 0..9)
    ) {
        let charges = rows.iter().map(|(id, (revision, placements), amount, more, key)| Charge { removal: *placements % 3,
            bidder_id: id,
            revision: *revision,
            settings_version: revision / 2,
            amount: *amount,
            needs: amount.plus(*more),
            placements: *placements,
            key: key.map(|(number, valid_until)| ChargeKey { number, valid_until }),
            user: revision % 3,
        });
        let columns = sent(Charges::from_iter(charges.clone()));
        prop_assert_eq!(Vec::from_iter(columns.iter()), Vec::from_iter(charges));
    }

    #[test]
    fn charge_results_come_back_as_they_went(all in vec(prop_oneof![
        receipt().prop_map(ChargeResult::Receipt),
        Just(ChargeResult::Refused(true)),
        Just(ChargeResult::Expired(true)),
    ], 0..20)) {
        let mut results = ChargeResults::default();
        all.iter().for_each(|result| results.push(*result));
        let results = sent(results);
        prop_assert_eq!(Vec::from_iter((0..).map_while(|at| results.get(at))), all);
    }

    #[test]
    fn filters_and_groups_come_back_as_they_went(
        rows in vec((".*", micros(), vec(any::<u32>(), 0..4)), 0..9)
    ) {
        let all = rows.iter().map(|(text, reserve, items)| Filter { text, reserve: *reserve, context: allot_protocol::EncodedContext(if items.len() % 2 == 1 { text.as_bytes() } else { &[] }) });
        let (mut filters, mut groups) = (Filters::default(), Groups::default());
        all.clone().for_each(|filter| filters.push(filter));
        rows.iter().for_each(|row| groups.push(row.2.clone()));
        prop_assert!(sent(filters).iter().eq(all));
        prop_assert!(sent(groups).iter().eq(rows.iter().map(|row| &row.2[..])));
    }

    #[test]
    fn columns_that_do_not_fit_together_end_early(text in ".*", lengths in vec(0..9_u32, 0..9)) {
        let (count, numbers) = (lengths.len(), vec![1; lengths.len() / 2]);
        let filters = Filters { texts: text.clone(), text_lengths: lengths.clone(), reserves_micros: numbers, context_ends: lengths.clone(), contexts: vec![1; 5] };
        prop_assert!(filters.iter().count() <= count / 2);
        let records = IdempotencyRecords {
            count: u32::MAX,
            keys: vec![1; 2 * count],
            records: text.clone().into_bytes(),
            lengths,
            replaces: vec![false; count],
        };
        prop_assert!(records.iter().map(|it| it.record.len()).sum::<usize>() <= text.len());
    }

    #[test]
    fn a_token_has_the_claims_that_were_signed(
        bidder_id in ".{0,64}", (price, held) in (micros(), micros()), receipt in receipt(), key in vec(any::<u8>(), 36)
    ) {
        let mut signer = Signer::new(&TokenKey::from_random(key.try_into().unwrap()));
        let (price_micros, held_micros, receipt) = (price.get(), held.get(), Some(receipt));
        let mut claims = Claims { key_id: 0, bidder_id, billing: 3, price_micros, held_micros, receipt, bid: price_micros as u64, learned: true, wallet_partition: 1024 };
        let token = Token::parse(&signer.sign(&mut claims)).unwrap();
        prop_assert!(signer.signed(&token));
        prop_assert_eq!(token.claims, claims);
    }

    #[test]
    fn a_made_up_token_is_refused(text in "AQ[A-Za-z0-9_-]{0,60}|.*") {
        let signer = Signer::new(&TokenKey::from_random([7; 36]));
        prop_assert!(!Token::parse(&text).is_some_and(|token| signer.signed(&token)));
    }

    #[test]
    fn an_amount_or_a_day_that_is_read_is_written_to_read_the_same(
        text in "-?[0-9]{0,20}\\.?[0-9]{0,8}|[0-9]{4}-[01][0-9]-[0-3][0-9]|.*"
    ) {
        if let Ok(amount) = text.parse::<Micros>() {
            prop_assert_eq!(amount.to_string().parse(), Ok(amount));
        }
        if let Ok(day) = text.parse::<BudgetDay>() {
            prop_assert_eq!(day.to_string().parse(), Ok(day));
        }
    }

    #[test]
    fn terms_come_back_from_each_message_that_holds_them(terms in terms(), old in terms()) {
        prop_assert_eq!(&BidderTerms::from(&Bidder::from(&terms)), &terms);
        let update = TermsUpdate::from(terms.clone()).for_bidder("a".into());
        prop_assert_eq!(&old.updated((&update).into()), &terms);
        let today = Some(StoredDay { budget_micros: terms.daily_budget.get(), ..Default::default() });
        prop_assert_eq!(BidderTerms::from(&StoredAccount { today, ..(&terms).into() }), terms);
    }
}
