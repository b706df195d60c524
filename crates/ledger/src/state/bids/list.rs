//! One bidder's bids, in pages that its copies share.

use std::ops::Index;
use std::sync::Arc;

use allot_api::v1::Bid;

/// The bids of one page, which is also one record of a checkpoint.
pub const PAGE_BIDS: usize = 64;

/// A copy costs nothing, so an index can keep a bidder's old bids until it has indexed the new ones.
/// An edit then copies only the page that it changes.
#[derive(Clone, Debug, Default)]
pub struct Bids {
    /// All but the last are full, and none is empty.
    pages: Arc<Vec<Arc<[Bid]>>>,
}

impl Index<usize> for Bids {
    type Output = Bid;

    #[inline]
    fn index(&self, place: usize) -> &Bid {
        &self.pages[place / PAGE_BIDS][place % PAGE_BIDS]
    }
}

impl From<Vec<Bid>> for Bids {
    fn from(bids: Vec<Bid>) -> Self {
        let mut all = Self::default();
        all.append(bids);
        all
    }
}

impl Bids {
    pub fn len(&self) -> usize {
        self.pages.last().map_or(0, |last| (self.pages.len() - 1) * PAGE_BIDS + last.len())
    }

    pub fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }

    pub fn get(&self, place: usize) -> Option<&Bid> {
        self.page(place / PAGE_BIDS)?.get(place % PAGE_BIDS)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Bid> + Clone {
        self.pages.iter().flat_map(|page| page.iter())
    }

    pub(crate) fn page(&self, number: usize) -> Option<&[Bid]> {
        self.pages.get(number).map(|page| &**page)
    }

    pub(super) fn append(&mut self, bids: Vec<Bid>) {
        let pages = Arc::make_mut(&mut self.pages);
        let last = pages.pop_if(|last| last.len() < PAGE_BIDS).unwrap_or_default();
        let mut rest = last.iter().cloned().chain(bids).peekable();
        while rest.peek().is_some() {
            pages.reserve_exact(pages.is_empty().into());
            pages.push(rest.by_ref().take(PAGE_BIDS).collect());
        }
    }

    pub(super) fn get_mut(&mut self, place: usize) -> &mut Bid {
        let page = &mut Arc::make_mut(&mut self.pages)[place / PAGE_BIDS];
        &mut Arc::make_mut(page)[place % PAGE_BIDS]
    }

    /// The last bid takes its place.
    pub(super) fn swap_remove(&mut self, place: usize) -> Bid {
        let mut page = Arc::make_mut(&mut self.pages).pop().unwrap_or_default().to_vec();
        let last = page.pop().unwrap_or_default();
        self.append(page);
        if place < self.len() { std::mem::replace(self.get_mut(place), last) } else { last }
    }
}
