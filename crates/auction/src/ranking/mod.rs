//! How offers are scored, and how the best of many are found without scoring them all.

mod lazy_heap;
mod offer_list;
mod policy;
mod representatives;
mod top_k;
mod top_offers;
mod weight;

use std::cmp::Ordering;

pub(crate) use offer_list::{ListedOffers, OfferList};
pub use policy::{Policy, Score, psi};
pub(crate) use top_k::TopK;
pub use top_offers::{Demand, LeftOut, TopOffers};
pub use weight::{PacingInterval, Weight};

use crate::Contender;

/// A score, and the position of the contender that has it.
pub(crate) type Rank = (Score, usize);

/// The higher score first, and then the bidders' tie order.
#[inline]
pub(crate) fn order(a: Rank, b: Rank, bidders: &[Contender]) -> Ordering {
    b.0.cmp(&a.0).then_with(|| bidders[a.1].id.cmp(&bidders[b.1].id))
}
