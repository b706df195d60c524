//! What a request's context comes to on one shard.

use allot_api::v1::Exclusion;
use allot_auction::{ClickRate, Fraction, KeywordId, Micros, NameKind, PREFETCH_BATCH};
use allot_ledger::{AccountHandle, Ledger};
use allot_protocol::Context;

use crate::index::BidIndex;

const STEPS_PER_CANDIDATE: usize = 48;
const STEPS_PER_USER: usize = 64;

/// A candidate that some bidder of the shard promotes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KnownCandidate {
    pub ad: KeywordId,
    pub rate: Option<ClickRate>,
    pub quality: Fraction,
}

/// It has the bidders that a user keeps out, and not the user, so that most users share their lists.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ListContext {
    labels: String,
    pub click_reserve: Micros,
    /// Sorted by ad.
    pub candidates: Vec<KnownCandidate>,
    pub candidates_only: bool,
    /// The bidders whose caps the user has reached, sorted.
    pub capped: Vec<AccountHandle>,
    /// If there is no room for more users: the bidders that count this one already, sorted.
    only_counting: Option<Vec<AccountHandle>>,
}

impl ListContext {
    /// Takes the place of the last context, and counts the steps.
    pub fn fill(&mut self, (ledger, index): (&Ledger, &BidIndex), context: Context<'_>) -> usize {
        let Context { candidates_only, user, click_reserve, labels, .. } = context;
        labels.clone_into(&mut self.labels);
        (self.click_reserve, self.candidates_only) = (click_reserve, candidates_only);

        self.candidates.clear();
        let (mut rest, mut steps) = (context.candidates(), labels.len());
        while rest.clone().next().is_some() {
            index.keywords.prefetch_names(NameKind::Ad, rest.clone().map(|it| it.ad_id), |it| {
                it.postings.len()
            });
            for it in rest.by_ref().take(PREFETCH_BATCH) {
                let ad = index.keywords.find_name(NameKind::Ad, it.ad_id);
                self.candidates.extend(ad.map(|ad| KnownCandidate {
                    ad,
                    rate: it.rate,
                    quality: it.quality,
                }));
                steps += STEPS_PER_CANDIDATE;
            }
        }
        self.candidates.sort_by_key(|it| it.ad);
        self.candidates.dedup_by_key(|it| it.ad);

        self.capped.clear();
        self.only_counting = (user != 0 && ledger.has_no_room_for_users()).then(Vec::new);
        for (bidder, placements) in
            (user != 0).then(|| ledger.frequency().of_user(user)).into_iter().flatten()
        {
            let cap = ledger.accounts()[bidder].terms.frequency_cap;
            self.capped
                .extend(cap.filter(|cap| placements >= cap.placements.into()).map(|_| bidder));
            self.only_counting.iter_mut().for_each(|all| all.push(bidder));
            steps += STEPS_PER_USER;
        }
        self.capped.sort_unstable();
        self.only_counting.iter_mut().for_each(|all| all.sort_unstable());
        steps + STEPS_PER_USER * ledger.frequency().keys().len()
    }

    pub fn label_bytes(&self) -> usize {
        self.labels.len()
    }

    pub fn has_candidates(&self) -> bool {
        self.candidates_only || !self.candidates.is_empty()
    }

    pub fn names(&self, index: &BidIndex, ad_id: &str) -> bool {
        let ad = index.keywords.find_name(NameKind::Ad, ad_id);
        ad.is_some_and(|ad| self.candidates.binary_search_by_key(&ad, |it| it.ad).is_ok())
    }

    /// Why a bidder's targeting or cap keeps it out, if one does.
    pub fn exclusion(&self, ledger: &Ledger, bidder: AccountHandle) -> Option<Exclusion> {
        let terms = &ledger.accounts()[bidder].terms;
        let is_in = |bidders: &Vec<_>| bidders.binary_search(&bidder).is_ok();
        if terms.targeting.as_ref().is_some_and(|it| !it.admits(&self.labels)) {
            Some(Exclusion::NotTargeted)
        } else if is_in(&self.capped) {
            Some(Exclusion::FrequencyCap)
        } else {
            let is_new =
                terms.frequency_cap.is_some() && !self.only_counting.as_ref().is_none_or(is_in);
            is_new.then_some(Exclusion::NoRoomForUser)
        }
    }
}
