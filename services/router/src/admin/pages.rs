//! Joins the shards' pages into one.

use allot_auction::{BidderId, MAX_ID_BYTES};
use allot_protocol::{BudgetDay, limits};
use tonic::Status;

/// Room for an id and a day.
const TOKEN_BYTES: usize = 2 * MAX_ID_BYTES;

/// Settles a page's size, which is `most` unless a smaller one was asked for.
pub fn page(size: &mut u32, token: &str, most: usize) -> Result<usize, Status> {
    limits::length("the page token", token, TOKEN_BYTES).map_err(Status::invalid_argument)?;
    if !(1..=most as u32).contains(size) {
        *size = most as u32;
    }
    Ok(*size as usize)
}

/// The items of the first `size` ids among the shards' pages, and the token for what follows.
pub fn first_page<T>(mut items: Vec<T>, size: usize, id: impl Fn(&T) -> &str) -> (Vec<T>, String) {
    items.sort_by_cached_key(|item| BidderId::from(id(item)));
    let groups: Vec<_> = items.chunk_by(|a, b| id(a) == id(b)).take(size).collect();
    let last = groups.get(size - 1).map(|last| id(&last[0]).to_owned());
    items.truncate(groups.iter().map(|items| items.len()).sum());
    (items, last.unwrap_or_default())
}

/// Either may be empty.
pub fn check_days(first: &str, last: &str) -> Result<(), Status> {
    for day in [first, last].into_iter().filter(|day| !day.is_empty()) {
        limits::length("the day", day, MAX_ID_BYTES).map_err(Status::invalid_argument)?;
        day.parse::<BudgetDay>().map_err(Status::invalid_argument)?;
    }
    Ok(())
}
