//! Joins the rows of all files into bidders.

mod campaigns;
mod draft;
mod entity;
mod plain;
mod platform;
mod terms;

use std::path::PathBuf;

use allot_api::v1::BidderUpdate;
use allot_auction::Text;
use allot_protocol::limits;
use foldhash::HashMap;

use crate::Options;
use crate::cell::Currencies;
use crate::error::{Error, Place};
use crate::table::{self, Column, Layout, Table};
use crate::warnings::Warnings;
use campaigns::Campaigns;
use draft::Draft;

/// What a set of bidder files holds.
#[derive(Clone, Debug, Default)]
pub struct Import {
    /// In the order of first mention. Each has a daily budget and a list of bids.
    pub bidders: Vec<BidderUpdate>,
    /// Rows that were not imported, apart from titles, totals and blanks. Warnings name them.
    pub skipped_rows: usize,
    pub warnings: Vec<String>,
}

/// Reads files as one set of bidders, or refuses them all. `-` is standard input.
pub fn read_bidders(paths: &[PathBuf], options: &Options) -> Result<Import, Error> {
    if let Some(zone) = &options.time_zone {
        limits::time_zone(zone).map_err(|cause| Place::file("--time-zone").error(cause))?;
    }
    let mut bidders = BidderSet::default();
    let tables = table::read(paths, options, &mut bidders.warnings)?;
    check_for_keywords(&tables)?;
    let campaigns = Campaigns::survey(&tables, &mut bidders.currencies)?;
    for table in tables {
        for currency in table.header.currencies() {
            bidders.currencies.admit(currency, &table.place.at(table.header.row.line))?;
        }
        for record in table.records() {
            match table.header.layout {
                Layout::Plain => plain::add(&record, &mut bidders)?,
                Layout::Google | Layout::Amazon => {
                    platform::add(&record, &campaigns, &mut bidders)?
                }
            }
        }
    }
    bidders.finish(options)
}

/// An import replaces each bidder's bids, so budgets alone would wipe them out.
fn check_for_keywords(tables: &[Table]) -> Result<(), Error> {
    match tables.first() {
        Some(first) if !tables.iter().any(|table| table.header.has(Column::Keyword)) => {
            Err(first.place.at(first.header.row.line).error(
                "the header has no keyword column; add one, or name the file of keywords as well",
            ))
        }
        _ => Ok(()),
    }
}

/// The bidders so far.
#[derive(Default)]
struct BidderSet {
    drafts: Vec<Draft>,
    places: HashMap<String, usize>,
    currencies: Currencies,
    warnings: Warnings,
}

impl BidderSet {
    /// The bidder's place in `drafts`.
    fn enter(&mut self, id: &str, place: &Place) -> Result<usize, Error> {
        if let Some(at) = self.places.get(id) {
            return Ok(*at);
        }
        limits::bidder_id(id).map_err(|cause| place.error(format!("{cause}; correct the name")))?;
        self.places.insert(id.into(), self.drafts.len());
        self.drafts.push(Draft::new(id.into(), place.clone()));
        Ok(self.drafts.len() - 1)
    }

    fn finish(mut self, options: &Options) -> Result<Import, Error> {
        let mut folded = foldhash::HashSet::default();
        let mut bidders = Vec::with_capacity(self.drafts.len());
        for draft in self.drafts {
            if !folded.insert(Text::new(draft.id.as_str())) {
                let what =
                    "separate bidders whose ids differ from another's only in case or spacing";
                self.warnings.note(what, &draft.place, &draft.id);
            }
            bidders.push(draft.finish(options, &mut self.warnings)?);
        }
        let (skipped_rows, warnings) = (self.warnings.skipped_rows, self.warnings.lines());
        Ok(Import { bidders, skipped_rows, warnings })
    }
}
