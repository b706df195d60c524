//! What an edit knows a bid by.

use allot_api::v1::{Bid, MatchType};

use crate::{bid_key, match_type};

/// Replicas compare these while they apply an entry. So they fold only ASCII, which no version of
/// Unicode can change.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BidName<'a> {
    keyword: String,
    ad_id: &'a str,
    match_type: MatchType,
    negative: bool,
}

impl<'a> BidName<'a> {
    pub fn of(bid: &'a Bid) -> Self {
        let mut keyword = String::with_capacity(bid.keyword.len());
        for word in bid.keyword.split_ascii_whitespace() {
            keyword.extend((!keyword.is_empty()).then_some(' '));
            keyword.push_str(word);
        }
        keyword.make_ascii_lowercase();
        Self { keyword, ad_id: &bid.ad_id, match_type: match_type(bid), negative: bid.negative }
    }

    /// A hash of the keyword and the ad alone, so bids with one [`bid_key`] have the same.
    pub fn lookup_key(&self) -> u64 {
        bid_key(&self.keyword, self.ad_id)
    }
}
