//! Clean plain files: bidder, keyword, bid, daily budget and perhaps a match type.

use std::collections::HashMap;
use std::path::PathBuf;

use allot_api::v1::{Bid, BidList, BidderUpdate, MatchType};
use allot_auction::Micros;

use crate::error::{Error, Place};
use crate::guard::unguarded;
use crate::{Import, Options};

/// Reads files as one set of bidders. `-` is standard input.
pub fn read_bidders(paths: &[PathBuf], options: &Options) -> Result<Import, Error> {
    let (mut import, mut index) = (Import::default(), HashMap::new());
    for path in paths {
        let file = Place::file(&path.to_string_lossy());
        let source = if path.as_os_str() == "-" { "/dev/stdin".as_ref() } else { path.as_path() };
        let mut rows = csv::Reader::from_path(source).map_err(|e| file.error(e.to_string()))?;
        for (line, row) in (2..).zip(rows.records()) {
            let fail = |cause: String| file.at(line).error(cause);
            let row = row.map_err(|cause| fail(cause.to_string()))?;
            let cell = |at| unguarded(row.get(at).unwrap_or("").trim());
            let amount = |at| match cell(at) {
                "" => Ok(None),
                text => text.parse::<Micros>().map(Some).map_err(|e| fail(format!("{text:?} {e}"))),
            };
            let at = *index.entry(cell(0).to_owned()).or_insert_with(|| {
                import.bidders.push(BidderUpdate {
                    id: cell(0).into(),
                    billing: options.billing.unwrap_or_default().into(),
                    daily_budget_micros: options.default_budget.map(Micros::get),
                    time_zone: options.time_zone.clone(),
                    ..Default::default()
                });
                import.bidders.len() - 1
            });
            let bidder = &mut import.bidders[at];
            bidder.daily_budget_micros = amount(3)?.map(Micros::get).or(bidder.daily_budget_micros);
            let match_type = match cell(4).trim_start_matches("negative-") {
                "" => MatchType::Exact,
                name => allot_wire::parse_name(name).map_err(fail)?,
            };
            bidder.bids.get_or_insert_with(BidList::default).bids.push(Bid {
                keyword: cell(1).into(),
                match_type: match_type.into(),
                negative: cell(4).starts_with("negative-"),
                bid_micros: amount(2)?.map_or(0, Micros::get),
                click_rate_ppm: options.click_rate.map_or(0, |rate| rate.ppm()),
                ..Default::default()
            });
        }
    }
    Ok(import)
}
