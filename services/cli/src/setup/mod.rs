//! The commands that prepare a machine, and need no cluster.

mod certs;
mod completions;

use crate::connect::Global;

#[derive(clap::Subcommand)]
pub enum Command {
    Certs(certs::Args),
    Completions(completions::Args),
}

impl Command {
    pub fn run(self, global: &Global) -> anyhow::Result<()> {
        match self {
            Self::Certs(args) => args.run(global),
            Self::Completions(args) => args.run(),
        }
    }
}
