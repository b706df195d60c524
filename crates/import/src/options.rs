//! What the user settles where a file is silent or ambiguous.

use allot_api::v1::Billing;
use allot_auction::{ClickRate, Micros};

/// The mark between an amount's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    Point,
    Comma,
}

/// The flags of `allot import`. Messages name them as the command line spells them.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// A WHATWG label such as `windows-1250`. A byte-order mark overrides it.
    pub encoding: Option<String>,
    pub decimal: Option<Decimal>,
    /// Overrides the file and the layout's default.
    pub billing: Option<Billing>,
    /// For bidders whose files give no daily budget.
    pub default_budget: Option<Micros>,
    /// For bidders whose files name no zone.
    pub time_zone: Option<String>,
    /// For bids whose row gives no rate.
    pub click_rate: Option<ClickRate>,
}
