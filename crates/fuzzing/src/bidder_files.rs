//! Bidder files: what is imported must be accepted by a cluster, and its export must import again.
//!
//! Three bytes choose the form, the encoding and the flags. A form feed separates two files of text.

use allot_api::v1::{Bidder, BidderUpdate, Billing, GetBidderResponse};
use allot_auction::{ClickRate, Micros};
use allot_import::{Decimal, Options, read_bidders, write_bidders};
use allot_protocol::{BidderTerms, check_update};

use crate::saved_file::{encoding, save};

pub fn run(input: &[u8]) {
    let [form, encoding_choice, flags, content @ ..] = input else { return };
    let has = |bit: u8| flags >> bit & 1 == 1;
    let options = Options {
        encoding: encoding(*encoding_choice),
        decimal: has(0).then_some(if has(1) { Decimal::Comma } else { Decimal::Point }),
        billing: has(2).then_some(Billing::Click),
        default_budget: has(3).then_some(Micros::LIMIT),
        time_zone: has(4).then(|| "Pacific/Apia".into()),
        click_rate: ClickRate::from_ppm(1).filter(|_| has(5)),
        columns: Vec::from_iter(has(6).then(|| ("term".into(), "keyword".into()))),
        values: Vec::from_iter(has(7).then(|| ("on".into(), "active".into()))),
    };
    let most_files = if content.starts_with(b"PK") { 1 } else { 3 };
    let contents = content.splitn(most_files, |byte| *byte == b'\x0C');
    let files: Vec<_> = contents.map(|content| save(*form, content)).collect();
    let paths: Vec<_> = files.iter().map(|file| file.path().into()).collect();
    match read_bidders(&paths, &options) {
        Ok(import) if import.bidders.is_empty() => {}
        Ok(import) => export(&import.bidders.into_iter().map(store).collect::<Vec<_>>()),
        Err(error) => drop(error.to_string()),
    }
}

/// The bidder as a cluster would give it back.
fn store(mut update: BidderUpdate) -> GetBidderResponse {
    assert_eq!(check_update(&mut update), Ok(()));
    let terms = BidderTerms::default().updated((&update).into());
    GetBidderResponse {
        bidder: Some(Bidder { id: update.id, ..(&terms).into() }),
        bids: update.bids.unwrap_or_default().bids,
        ..GetBidderResponse::default()
    }
}

fn export(stored: &[GetBidderResponse]) {
    let mut bytes = Vec::new();
    write_bidders(&mut bytes, stored).expect("what was imported can be exported");
    let file = save(0, &bytes);
    let text = String::from_utf8_lossy(&bytes);
    let import = read_bidders(&[file.path().into()], &Options::default())
        .unwrap_or_else(|error| panic!("an export is refused: {error}\n{text}"));
    let again = import.bidders.into_iter().map(|update| store(update).bidder);
    assert!(again.eq(stored.iter().map(|one| one.bidder.clone())), "terms have changed:\n{text}");
}
