//! One cell's value, however it was typed or displayed. A cause completes `bid "x" …`.

mod currency;
mod number;
mod rate;
mod time;
mod word;
mod zone;

pub(crate) use currency::{Currencies, split_currency};
pub(crate) use number::{amount, decimal_shown, stored_amount, whole_number};
pub use rate::parse_click_rate;
pub(crate) use rate::rate_ppm;
pub use time::parse_time;
pub(crate) use time::{When, log_time};
pub(crate) use word::{Matching, State, billing, boolean, key, narrow, pacing};
pub(crate) use zone::zone;
