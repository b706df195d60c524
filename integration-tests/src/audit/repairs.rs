//! What an operator does after a shard is lost, and what the auditor is told of such mishaps.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;

use super::load::persist;
use super::{Edit, Load, Loss, Market, Violation};

impl Load {
    pub fn market(&self) -> &Market {
        &self.run.market
    }

    /// Since the run began.
    pub fn elapsed(&self) -> Duration {
        self.run.began.elapsed()
    }

    /// Call at the moment of the loss.
    pub fn note_loss(&self, loss: Loss) {
        self.run.history().losses.push(Loss { span: self.elapsed()..Duration::MAX, ..loss });
    }

    pub fn note_early_days(&self, bidders: BTreeSet<String>, days_begun: i64) {
        let history = &mut *self.run.history();
        (history.early, history.days_begun) = (bidders, days_begun);
    }

    /// Gives a few bidders that have a wallet their budgets again, as a file with no column for wallets does.
    pub async fn put_prepaid_budgets(&self, mut random: Rng) {
        let prepaid = self.market().sellers.iter().filter(|seller| seller.wallet.is_some());
        let puts = random.choose_multiple(prepaid, 6).into_iter().map(|seller| {
            self.run
                .client
                .put(self.run.router(&mut random), vec![seller.with_budget(seller.budget)])
        });
        join_all(puts.collect::<Vec<_>>()).await;
    }

    /// Makes the lost wallets and bidders again, as the manual says.
    pub async fn import_again(&self) -> Result<(), Violation> {
        let run = &self.run;
        let is_open = |loss: &&Loss| loss.span.end == Duration::MAX;
        let (losses, key) = {
            let losses = &run.history().losses;
            (
                losses.iter().filter(is_open).cloned().collect::<Vec<_>>(),
                format!("after loss {}", losses.len()),
            )
        };
        let mut bidders = run.market.bidders();
        bidders.retain(|update| losses.iter().any(|loss| loss.bidders.contains(&update.id)));
        // An import that failed half way may still land, so it stays among the budgets that can be in force.
        run.history().edits.extend(bidders.iter().map(|update| Edit {
            bidder: update.id.clone(),
            budget: update.daily_budget_micros(),
            span: self.elapsed()..self.elapsed(),
            acknowledged: false,
        }));
        let import = async || {
            run.open_wallets(losses.iter().flat_map(|loss| &loss.wallets), &key).await?;
            run.create(0, bidders.clone()).await
        };
        persist("importing what was lost", import).await?;
        let ended = self.elapsed();
        run.history().losses.iter_mut().for_each(|loss| loss.span.end = loss.span.end.min(ended));
        Ok(())
    }
}
