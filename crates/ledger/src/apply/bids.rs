//! Replaces or edits a bidder's bids, and keeps learning and breakdowns in step with them.

use std::collections::BTreeMap;

use allot_api::v1::{Bid, Billing, EditBidsRequest, EditBidsResponse};
use allot_protocol::pb::{Rejection, StoredName};
use allot_protocol::{bid_key, limits};
use foldhash::HashSet;
use prost::Message;

use crate::state::bids::Editor;

use crate::state::learning::FIRST_BIDS_SECONDS;
use crate::{AccountHandle, Bids, Ledger};

/// Checking the names of former bids reads every row, so only about one removal in this many does it.
/// Keys are hashes, which picks those without any state.
const REMOVALS_PER_CHECK: u64 = 1024;
const NO_RATE: &str = "a new bid with no click rate counts as always clicked, so it scores far too high and \
    holds a whole click's price; give it a rate, or run `allot config set click-rates learned`";

fn key_of(bid: &Bid) -> u64 {
    bid_key(&bid.keyword, &bid.ad_id)
}

/// What an edit means for one key of learning.
struct KeyChange {
    /// The click rate of the bid that has it now, if one does.
    given_ppm: Option<u32>,
    is_new: bool,
}

impl Ledger {
    pub(super) fn edit_bids(
        &mut self,
        request: EditBidsRequest,
    ) -> Result<EditBidsResponse, Rejection> {
        let EditBidsRequest { bidder_id: id, put, remove, revision } = request;
        self.check_owner(&id)?;
        let bidder = self.accounts.find_live(&id).ok_or_else(|| Rejection::no_bidder(&id))?;
        self.check_revision(&id, revision)?;
        let needs_rates =
            self.accounts[bidder].terms.billing == Billing::Click && !self.settings.learns();
        let mut warnings = Vec::new();
        let (added, changed, removed, keys) = self.bids.edit(bidder, |editor| {
            check_size(editor, &put, &remove)
                .map_err(|it| Rejection::invalid(format!("bidder {id:?}: {it}")))?;
            let is_new = |it: &&Bid| !it.negative && editor.last_with_key_of(it).is_none();
            let new: HashSet<_> = put.iter().filter(is_new).map(key_of).collect();
            let lacks_rate = |it: &Bid| {
                !it.negative && it.click_rate_ppm == 0 && editor.places_of(it).is_empty()
            };
            warnings.extend((needs_rates && put.iter().any(lacks_rate)).then(|| NO_RATE.into()));
            remove.iter().for_each(|bid| editor.remove(bid));
            put.into_iter().for_each(|bid| editor.put(bid));

            let now = editor.edits.places.iter().filter_map(|at| editor.bids().get(*at as usize));
            let keys = now.chain(&editor.edits.removed).map(|bid| {
                let given_ppm = editor.last_with_key_of(bid).map(|it| it.click_rate_ppm);
                (key_of(bid), KeyChange { given_ppm, is_new: new.contains(&key_of(bid)) })
            });
            let keys: BTreeMap<_, _> = keys.collect();
            let edits = &mut editor.edits;
            Ok((edits.added, edits.changed, std::mem::take(&mut edits.removed), keys))
        })?;

        if !keys.is_empty() {
            self.accounts.edit(bidder, |account| account.revision += 1);
        }
        let names = self.former_names(bidder, removed.iter());
        let is_checked = names.keys().any(|key| key % REMOVALS_PER_CHECK == 0);
        self.accounts.edit_breakdowns(bidder).keep_names_of_bids(names, is_checked);
        let (trial_start, time) = (self.trial_start(bidder), self.learning_time());
        for (key, KeyChange { given_ppm, is_new }) in keys {
            if trial_start.is_some() || self.learning.of(bidder).is_some() {
                let given_ppm = given_ppm.map(|it| self.settings.first_rate(it).millionths());
                let trial_start = trial_start.filter(|_| is_new);
                self.learning.edit(bidder).follow_bid(key, given_ppm, trial_start, time);
            }
        }
        let (removed, revision) = (removed.len() as u32, self.accounts[bidder].revision);
        Ok(EditBidsResponse { added, changed, removed, revision, warnings })
    }

    pub(super) fn replace_bids(&mut self, bidder: AccountHandle, bids: Bids, with_terms: bool) {
        self.relearn(bidder, &bids);
        if !self.accounts[bidder].breakdowns.is_empty() {
            let kept: HashSet<_> = bids.iter().filter(|it| !it.negative).map(key_of).collect();
            let gone = self.bids.of(bidder).iter().filter(|it| !kept.contains(&key_of(it)));
            let names = self.former_names(bidder, gone);
            self.accounts.edit_breakdowns(bidder).keep_names_of_bids(names, true);
        }
        self.bids.replace(bidder, Some(bids), with_terms);
    }

    /// What breakdowns are to call some bids that the bidder no longer has.
    fn former_names<'a>(
        &self,
        bidder: AccountHandle,
        bids: impl Iterator<Item = &'a Bid>,
    ) -> BTreeMap<u64, StoredName> {
        let account = &self.accounts[bidder];
        let name = |bid: &Bid| StoredName {
            day: account.today.day.0,
            name: bid.keyword.clone(),
            ad_id: bid.ad_id.clone(),
        };
        let bids = bids.filter(|bid| !bid.negative && !account.breakdowns.is_empty());
        bids.map(|bid| (key_of(bid), name(bid))).collect()
    }

    /// Call before a bidder's bids are replaced, or after the default click rate has changed.
    pub(super) fn relearn(&mut self, bidder: AccountHandle, bids: &Bids) {
        let trial = self.trial_start(bidder).map(|now| (now, self.bids.of(bidder)));
        if trial.is_some() || self.learning.of(bidder).is_some() {
            let time = self.learning_time();
            self.learning.edit(bidder).follow_bids(bids, &self.settings, trial, time);
        }
    }

    /// Now, if a bid that is new to this bidder gets a trial.
    fn trial_start(&self, bidder: AccountHandle) -> Option<i64> {
        let (now, billing) = (self.token_time(), self.accounts[bidder].terms.billing);
        let learns = self.settings.learns() && billing == Billing::Click;
        (learns && now >= self.learning.since + FIRST_BIDS_SECONDS).then_some(now)
    }
}

/// Keeps a list to what one message could have brought. The router has refused a bid that is named twice.
fn check_size(editor: &Editor<'_>, put: &[Bid], remove: &[Bid]) -> Result<(), String> {
    let gone = remove.iter().flat_map(|bid| editor.places_of(bid)).map(|at| &editor.bids()[at]);
    let new = put.iter().filter(|bid| editor.places_of(bid).is_empty());
    let count = (editor.bids().len() + new.clone().count()).saturating_sub(gone.clone().count());
    limits::count("bids", count, limits::BIDS_PER_BIDDER)?;
    let (more, less): (usize, usize) =
        (new.map(Message::encoded_len).sum(), gone.map(Message::encoded_len).sum());
    limits::count(
        "bytes of bids",
        (editor.bytes() + more).saturating_sub(less),
        limits::MESSAGE_BYTES,
    )
}
