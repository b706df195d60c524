//! What reports count.

use allot_auction::Micros;

/// Of a day, or of one row of its breakdowns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Figures {
    pub placements: u64,
    pub billed: Micros,
    pub impressions: u64,
    pub clicks: u64,
    pub conversions: u64,
    /// Of the conversions.
    pub value: Micros,
    pub refunded: Micros,
}

impl Figures {
    fn combined(
        self,
        other: Self,
        count: fn(u64, u64) -> u64,
        money: fn(Micros, Micros) -> Micros,
    ) -> Self {
        Self {
            placements: count(self.placements, other.placements),
            billed: money(self.billed, other.billed),
            impressions: count(self.impressions, other.impressions),
            clicks: count(self.clicks, other.clicks),
            conversions: count(self.conversions, other.conversions),
            value: money(self.value, other.value),
            refunded: money(self.refunded, other.refunded),
        }
    }

    #[inline]
    pub fn add(&mut self, other: Self) {
        *self = self.combined(other, u64::saturating_add, Micros::plus);
    }

    #[must_use]
    pub fn minus(self, other: Self) -> Self {
        self.combined(other, u64::saturating_sub, Micros::minus)
    }

    #[inline]
    pub fn is_zero(&self) -> bool {
        *self == Self::default()
    }
}
