//! The commands.

mod allocate;
mod backup;
mod bench;
mod bid;
mod bidder;
mod certs;
mod clock;
mod completions;
mod config;
mod console;
mod demo;
mod dev;
mod event;
mod explain;
mod export;
mod generate;
mod health;
mod import;
mod invoice;
mod member;
mod openapi;
mod plan;
mod profile;
mod refund;
mod replay;
mod report;
mod reshard;
mod restore;
mod router;
mod shard;
mod simulate;
mod status;
mod top;
mod upgrade;
mod wallet;

use crate::connect::Global;

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "a process has one")]
pub enum Command {
    Demo(demo::Args),
    Dev(dev::Args),
    Shard(shard::Args),
    Router(router::Args),
    Status(status::Args),
    Top(top::Args),
    Console(console::Args),
    Health(health::Args),
    Import(import::Args),
    Export(export::Args),
    Bidder(bidder::Args),
    Bid(bid::Args),
    Wallet(wallet::Args),
    Refund(refund::Args),
    Config(config::Args),
    Plan(plan::Args),
    Profile(profile::Args),
    Simulate(simulate::Args),
    Generate(generate::Args),
    Allocate(allocate::Args),
    Event(event::Args),
    Explain(explain::Args),
    Replay(replay::Args),
    Bench(bench::Args),
    Report(report::Args),
    Invoice(invoice::Args),
    Clock(clock::Args),
    Member(member::Args),
    Reshard(reshard::Args),
    Backup(backup::Args),
    Restore(restore::Args),
    Upgrade(upgrade::Args),
    Certs(certs::Args),
    Openapi(openapi::Args),
    Completions(completions::Args),
}

impl Command {
    /// How many threads the runtime gets. Handing work between threads costs more than it gives
    /// unless there are cores to spare.
    pub fn threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        match self {
            Self::Router(args) => args.threads.map_or((cores / 2).clamp(1, 8), usize::from),
            Self::Demo(_) | Self::Dev(_) => cores.min(8),
            _ => 1,
        }
    }

    pub async fn run(self, global: &Global) -> anyhow::Result<()> {
        match self {
            Self::Demo(args) => args.run(global).await,
            Self::Dev(args) => args.run(global).await,
            Self::Shard(args) => args.run(global).await,
            Self::Router(args) => args.run(global).await,
            Self::Status(args) => args.run(global).await,
            Self::Top(args) => args.run(global).await,
            Self::Console(args) => args.run(global).await,
            Self::Health(args) => args.run(global).await,
            Self::Import(args) => args.run(global).await,
            Self::Export(args) => args.run(global).await,
            Self::Bidder(args) => args.run(global).await,
            Self::Bid(args) => args.run(global).await,
            Self::Wallet(args) => args.run(global).await,
            Self::Refund(args) => args.run(global).await,
            Self::Config(args) => args.run(global).await,
            Self::Plan(args) => args.run(global).await,
            Self::Profile(args) => args.run(global).await,
            Self::Simulate(args) => args.run(global),
            Self::Generate(args) => args.run(global),
            Self::Allocate(args) => args.run(global).await,
            Self::Event(args) => args.run(global).await,
            Self::Explain(args) => args.run(global).await,
            Self::Replay(args) => args.run(global).await,
            Self::Bench(args) => args.run(global).await,
            Self::Report(args) => args.run(global).await,
            Self::Invoice(args) => args.run(global).await,
            Self::Clock(args) => args.run(global).await,
            Self::Member(args) => args.run(global).await,
            Self::Reshard(args) => args.run(global).await,
            Self::Backup(args) => args.run(global).await,
            Self::Restore(args) => args.run(global).await,
            Self::Upgrade(args) => args.run(global).await,
            Self::Certs(args) => args.run(global),
            Self::Openapi(args) => args.run(),
            Self::Completions(args) => args.run(),
        }
    }
}
