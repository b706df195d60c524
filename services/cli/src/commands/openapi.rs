use anyhow::Result;

use crate::output;

/// Print the OpenAPI description of the JSON API; needs no cluster
#[derive(clap::Args)]
pub struct Args {}

impl Args {
    pub fn run(self) -> Result<()> {
        output::json(allot_connect::openapi())
    }
}
