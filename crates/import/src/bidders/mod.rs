//! Joins the rows of all files into bidders.

mod campaigns;
mod draft;
mod entity;
mod microsoft;
mod plain;
mod platform;
mod terms;

use std::collections::BTreeMap;
use std::path::PathBuf;

use allot_api::v1::{Bidder, BidderUpdate};
use allot_auction::folded;
use allot_protocol::limits;
use foldhash::HashMap;

use crate::Options;
use crate::cell::Currencies;
use crate::error::{Error, Place};
use crate::table::{self, Layout, Record, Table};
use crate::warnings::Warnings;
use campaigns::Campaigns;
use draft::Draft;
use microsoft::{ListUse, NegativeLists};

/// What to send to a cluster.
#[derive(Clone, Debug, Default)]
pub struct Import {
    /// In the order of first mention. One that is new has a daily budget and a list of bids.
    pub bidders: Vec<BidderUpdate>,
    /// Rows that were not imported, apart from titles, totals and blanks. Warnings name them.
    pub skipped_rows: usize,
    pub warnings: Vec<String>,
    /// Some file is an export of an ad platform, where keywords match their close variants.
    pub has_export: bool,
}

/// Reads files as the bidders of an empty cluster.
pub fn read_bidders(paths: &[PathBuf], options: &Options) -> Result<Import, Error> {
    BidderFiles::read(paths, options)?.for_cluster(&[])
}

/// Files whose rows have all been read. What they mean also depends on what a cluster has.
pub struct BidderFiles {
    bidders: BidderSet,
    options: Options,
    has_export: bool,
}

impl BidderFiles {
    /// Reads files as one set of bidders, or refuses them all. `-` is standard input.
    pub fn read(paths: &[PathBuf], options: &Options) -> Result<Self, Error> {
        if let Some(zone) = &options.time_zone {
            limits::time_zone(zone).map_err(|cause| Place::file("--time-zone").error(cause))?;
        }
        let mut bidders = BidderSet::default();
        let tables = table::read(paths, options, &mut bidders.warnings)?;
        check_for_keywords(&tables)?;
        let campaigns = Campaigns::survey(&tables, &mut bidders.currencies)?;
        let has_export = tables.iter().any(|table| table.header.layout != Layout::Plain);
        for table in tables {
            for currency in table.header.currencies() {
                bidders.currencies.admit(currency, &table.place.at(table.header.row.line))?;
            }
            let add = if table.header.layout == Layout::Plain { plain::add } else { platform::add };
            table.records().try_for_each(|record| add(&record, &campaigns, &mut bidders))?;
        }
        bidders.add_negative_lists()?;
        Ok(Self { bidders, options: options.clone(), has_export })
    }

    /// The changes to a cluster that has the `stored` bidders.
    pub fn for_cluster(self, stored: &[Bidder]) -> Result<Import, Error> {
        let Self {
            bidders: BidderSet { drafts, places, removed, mut warnings, .. },
            options,
            has_export,
        } = self;
        let stored: HashMap<_, _> =
            stored.iter().map(|bidder| (bidder.id.as_str(), bidder)).collect();
        let (mut ids, mut bidders) =
            (foldhash::HashSet::default(), Vec::with_capacity(drafts.len()));
        for draft in drafts {
            if !ids.insert(folded(&draft.id).into_owned()) {
                let what =
                    "separate bidders whose ids differ from another's only in case or spacing";
                warnings.note(what, &draft.place, &draft.id);
            }
            let stored = stored.get(draft.id.as_str()).copied();
            bidders.push(draft.finish(stored, &options, &mut warnings)?);
        }
        for (id, place) in removed.iter().filter(|(id, _)| !places.contains_key(*id)) {
            if stored.get(id.as_str()).is_some_and(|bidder| !bidder.paused) {
                warnings.note(
                    "removed in the files, but still in the cluster (see `allot bidder delete`)",
                    place,
                    id,
                );
            }
        }
        Ok(Import {
            bidders,
            skipped_rows: warnings.skipped_rows,
            warnings: warnings.lines(),
            has_export,
        })
    }
}

/// Files of terms or of negative keywords go with the file of the bids.
fn check_for_keywords(tables: &[Table]) -> Result<(), Error> {
    match tables.first() {
        Some(first) if !tables.iter().any(|table| table.header.lists_bids()) => {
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
    /// The ids of the rows that are marked as removed.
    removed: BTreeMap<String, Place>,
    lists: NegativeLists,
    currencies: Currencies,
    warnings: Warnings,
}

impl BidderSet {
    /// The place in `drafts` of a row's bidder.
    fn enter(&mut self, id: &str, record: &Record) -> Result<usize, Error> {
        let at = match self.places.get(id) {
            Some(at) => *at,
            None => {
                limits::bidder_id(id)
                    .map_err(|cause| record.place.error(format!("{cause}; correct the name")))?;
                self.places.insert(id.into(), self.drafts.len());
                self.drafts.push(Draft::new(id.into(), record.place.clone()));
                self.drafts.len() - 1
            }
        };
        Ok(at)
    }

    fn add_negative_lists(&mut self) -> Result<(), Error> {
        let NegativeLists { keywords, uses } = std::mem::take(&mut self.lists);
        for ListUse { list, campaign, place } in uses {
            let Some(negatives) = keywords.get(&list) else {
                self.warnings.skip(
                    "for lists of negative keywords that the files lack",
                    &place,
                    &list,
                );
                continue;
            };
            let users = match &campaign {
                Some(id) => Vec::from_iter(self.places.get(id).copied()),
                None => (0..self.drafts.len())
                    .filter(|at| self.drafts[*at].place.at(0) == place.at(0))
                    .collect(),
            };
            if users.is_empty() {
                self.warnings.skip(
                    "for campaigns that are not imported",
                    &place,
                    &campaign.unwrap_or_default(),
                );
            }
            for at in users {
                negatives
                    .iter()
                    .try_for_each(|(bid, place)| self.drafts[at].add(bid.clone(), place))?;
            }
        }
        Ok(())
    }
}
