use std::path::PathBuf;

use allot_api::v1::{Bidder, BidderUpdate, GetBidderResponse};
use allot_offline::{Instance, Size};
use anyhow::{Context, Result};
use serde_json::json;

use crate::connect::Global;
use crate::exit::Problem;
use crate::output;

/// Write one of the paper's instances as bidders.csv and queries.txt
#[derive(clap::Args)]
#[command(after_help = "Example:\n  allot generate triangle hard-day --size 50 --seed 7")]
pub struct Args {
    name: Name,
    /// It is made if need be, and must not have the two files already
    folder: PathBuf,
    #[command(flatten)]
    shape: Shape,
    /// For the random order of the bidders
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Name {
    /// Section 3: greedy earns half
    GreedyTrap,
    /// Section 7: no online rule beats 1 − 1/e
    Triangle,
    /// The appendix: naive falls below 1 − 1/e
    NaiveTrap,
}

/// How large an instance is.
#[derive(clap::Args)]
pub struct Shape {
    /// The instance's bidders and rounds; the greedy trap has 2, the naive trap a multiple of 10
    #[arg(long, value_name = "N", default_value_t = 100)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1000))]
    size: u16,
    /// The instance's queries in each round, which is also a budget in bids
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=20_000))]
    per_round: u16,
}

impl Shape {
    pub fn generate(
        &self,
        name: Name,
        seed: u64,
    ) -> (Vec<BidderUpdate>, impl Iterator<Item = String>) {
        let instance = match name {
            Name::GreedyTrap => Instance::GreedyTrap,
            Name::Triangle => Instance::Triangle,
            Name::NaiveTrap => Instance::NaiveTrap,
        };
        let size = Size { bidders: self.size.into(), queries_per_round: self.per_round.into() };
        instance.generate(size, seed)
    }
}

impl Args {
    pub fn run(self, global: &Global) -> Result<()> {
        let paths = ["bidders.csv", "queries.txt"].map(|name| self.folder.join(name));
        if let Some(path) = paths.iter().find(|path| path.exists()) {
            let cause = format!("{} exists; remove it, or name another folder", path.display());
            return Err(Problem::Input(cause).into());
        }
        let (bidders, queries) = self.shape.generate(self.name, self.seed);
        let stored = bidders.into_iter().map(|update| GetBidderResponse {
            learned_click_rates_ppm: Vec::new(),
            bidder: Some(Bidder {
                daily_budget_micros: update.daily_budget_micros(),
                id: update.id,
                ..Bidder::default()
            }),
            bids: update.bids.unwrap_or_default().bids,
        });
        let mut table = Vec::new();
        allot_import::write_bidders(&mut table, &stored.collect::<Vec<_>>())?;
        let log: String = queries.map(|query| query + "\n").collect();
        std::fs::create_dir_all(&self.folder)
            .and_then(|()| std::fs::write(&paths[0], table))
            .and_then(|()| std::fs::write(&paths[1], log))
            .with_context(|| format!("cannot write to {}", self.folder.display()))?;
        let [bidders, queries] = paths.map(|path| path.display().to_string());
        if global.json {
            return output::json(json!({ "bidders": bidders, "queries": queries }));
        }
        output::line(format!("Wrote {bidders} and {queries}."))
    }
}
