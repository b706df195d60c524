//! What the command line and the console both say to people. It escapes nothing: that is for whoever
//! shows the text.

mod bidders;
mod numbers;
mod status;

pub use bidders::{auctions, exclusion, match_name, state};
pub use numbers::{count, money, plain_money, quantity, rough_money, signed_money, time};
pub use status::warnings;
