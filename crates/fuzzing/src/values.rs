//! The parsers of single values and of a request. They are quick, so each gets every input.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use allot_api::v1::{AllocateRequest, Policy};
use allot_auction::Micros;
use allot_protocol::pb::{Claims, TokenKey};
use allot_protocol::{
    AuctionParams, BreakdownPage, BudgetDay, EncodedContext, FrequencyCap, Schedule, Settings,
    Signer, Targeting, Token, limits, parse_name,
};
use prost::Message;

pub fn run(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    terms(&text);
    flags(&text);
    token(&text, input);
    request(input);
    if let Some(bytes) = input.first_chunk() {
        number(i64::from_le_bytes(*bytes));
    }
}

/// Terms are stored as they are displayed, and one that did not read back would be no limit at all.
fn read_back<T: FromStr + Display + PartialEq + Debug>(text: &str) -> Option<T> {
    let value = text.parse::<T>().ok()?;
    assert_eq!(value.to_string().parse::<T>().ok().as_ref(), Some(&value), "from {text:?}");
    Some(value)
}

fn terms(text: &str) {
    read_back::<Micros>(text);
    read_back::<BudgetDay>(text);
    read_back::<FrequencyCap>(text);
    read_back::<Schedule>(text);
    if let Some(targeting) = read_back::<Targeting>(text) {
        targeting.admits(&text.replace(' ', "\n"));
    }
    if let Ok(label) = limits::label(text) {
        assert_eq!(limits::label(&label).as_ref(), Ok(&label), "from {text:?}");
    }
    let _ = (text.parse::<BreakdownPage>(), limits::wallet_id(text), limits::time_zone(text));
}

fn flags(text: &str) {
    let _ = (allot_import::parse_click_rate(text), allot_import::parse_slot_weight(text));
    let _ = (allot_import::parse_candidate(text), allot_import::spreadsheet_text(text));
    let _ = (parse_name::<Policy>(text), allot_net::check_address(text));
    // These zones have skipped a midnight, and a whole day.
    for (zone, end_of_day) in [("America/Sao_Paulo", false), ("Pacific/Apia", true)] {
        if let Ok(time) = allot_import::parse_time(text, zone, end_of_day) {
            assert!((0..=limits::LATEST_TIME).contains(&time));
        }
    }
}

fn token(text: &str, input: &[u8]) {
    let mut signer = Signer::new(&TokenKey::from_random([1; 36]));
    assert!(!Token::parse(text).is_some_and(|token| signer.signed(&token)));
    if let Ok(mut claims) = Claims::decode(input)
        && limits::bidder_id(&claims.bidder_id).is_ok()
    {
        let token = Token::parse(&signer.sign(&mut claims)).expect("a signed token can be read");
        assert!(signer.signed(&token));
        assert_eq!(token.claims, claims);
    }
}

fn request(input: &[u8]) {
    EncodedContext(input).read().iter().flat_map(|context| context.candidates()).for_each(drop);
    let Ok(request) = AllocateRequest::decode(input) else { return };
    let Ok((params, _)) = AuctionParams::of_request(request.clone()) else { return };
    let settings = Settings::default();
    let context = params.filter(&settings).context.read().unwrap_or_default();
    let ads = context.candidates().map(|candidate| candidate.ad_id);
    assert!(ads.eq(request.candidates.iter().map(|candidate| &candidate.ad_id)));
    assert_eq!(AuctionParams::of_sample(params.sample(1)).auction(&settings).slots, params.slots);
}

fn number(number: i64) {
    let _ = (allot_text::plain_money(number), allot_text::rough_money(number));
    let _ = (allot_text::time(number), BudgetDay(number as i32).to_string());
}
