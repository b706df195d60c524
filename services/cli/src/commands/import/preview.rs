//! What an import would change.

use std::collections::{HashMap, HashSet};

use allot_api::v1::{Bid, Bidder, BidderUpdate, GetBidderRequest};
use allot_protocol::{BidderTerms, match_type};
use anyhow::Result;
use serde_json::{Value, json};

use super::bid_count;
use crate::connect::{Connection, Global};
use crate::output::{self, money};
use crate::terms;

pub async fn print(
    connection: &Connection,
    stored: &[Bidder],
    updates: Vec<BidderUpdate>,
    skipped_rows: usize,
    global: &Global,
) -> Result<()> {
    let existing: HashSet<_> = stored.iter().map(|it| &it.id).collect();
    let (mut created, mut changes) = (0, Vec::new());
    for update in &updates {
        let what = if existing.contains(&update.id) {
            let request = GetBidderRequest { id: update.id.clone() };
            let now = connection.admin().get_bidder(request).await?.into_inner();
            differences(&now.bidder.unwrap_or_default(), &now.bids, update)
        } else {
            created += 1;
            let (bids, budget) =
                (bid_count(std::slice::from_ref(update)), update.daily_budget_micros());
            vec![format!("new, with {} and {} a day", output::quantity(bids, "bid"), money(budget))]
        };
        changes.extend((!what.is_empty()).then_some((&update.id, what)));
    }
    let (updated, unchanged) = (changes.len() - created, updates.len() - changes.len());
    if global.json {
        let changes = changes.iter().map(|(id, what)| json!({ "id": id, "changes": what }));
        return output::json(json!({
            "dry_run": true, "bidders": updates.len(), "bids": bid_count(&updates),
            "created": created, "updated": updated, "unchanged": unchanged,
            "skipped_rows": skipped_rows, "changes": Value::from_iter(changes),
        }));
    }
    if !changes.is_empty() {
        let rows = changes.iter().map(|(id, what)| [id.to_string(), what.join("; ")]);
        output::line(output::table(["bidder", "change"], rows))?;
    }
    let created = output::quantity(created as u64, "bidder");
    output::line(format!(
        "Would create {created}, change {updated} and leave {unchanged} as they are. \
         Nothing was changed."
    ))
}

fn differences(now: &Bidder, bids: &[Bid], update: &BidderUpdate) -> Vec<String> {
    let old = BidderTerms::from(now);
    let new = terms::as_text(old.updated(update.into()));
    let changed = terms::as_text(old).into_iter().zip(new).filter(|(old, new)| old != new);
    let changed = changed.map(|((name, old), (_, new))| {
        let [old, new] = [old, new].map(|it| it.unwrap_or("none".into()));
        format!("{name} {old} → {new}")
    });
    let mut differences: Vec<_> = changed.collect();

    let by_keyword = |bids: &[Bid]| -> HashMap<_, _> {
        let key = |it: &Bid| (it.keyword.clone(), match_type(it), it.negative, it.ad_id.clone());
        bids.iter().map(|bid| (key(bid), (bid.bid_micros, bid.click_rate_ppm))).collect()
    };
    let old = by_keyword(bids);
    let new = update.bids.as_ref().map_or_else(|| old.clone(), |list| by_keyword(&list.bids));
    let added = new.keys().filter(|key| !old.contains_key(*key)).count();
    let removed = old.keys().filter(|key| !new.contains_key(*key)).count();
    let altered =
        new.iter().filter(|(key, bid)| old.get(*key).is_some_and(|it| it != *bid)).count();
    if added + removed + altered > 0 {
        differences.push(format!("bids: {added} added, {removed} removed, {altered} changed"));
    }
    differences
}
