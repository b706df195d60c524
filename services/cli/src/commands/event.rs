use allot_api::v1::{Event, EventKind, EventOutcome, ReportEventsRequest};
use allot_auction::Micros;
use allot_protocol::{name_of, parse_name};
use anyhow::Result;
use serde_json::{Value, json};

use crate::connect::Global;
use crate::exit::Problem;
use crate::{output, values};

/// Report impressions, clicks or conversions, as an ad server would
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  allot event click TOKEN\n  allot event conversion TOKEN --value 89.90"
)]
pub struct Args {
    /// impression, click or conversion
    #[arg(value_parser = parse_name::<EventKind>)]
    kind: EventKind,
    /// The tokens of the placements
    #[arg(required = true, value_name = "TOKEN")]
    tokens: Vec<String>,
    /// What each conversion's order was worth
    #[arg(long, value_name = "AMOUNT", value_parser = values::amount, allow_negative_numbers = true)]
    value: Option<Micros>,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        if self.value.is_some() && self.kind != EventKind::Conversion {
            return Err(Problem::Input("only a conversion has a value".into()).into());
        }
        let (kind, value_micros) = (self.kind.into(), self.value.unwrap_or_default().get());
        let events = self.tokens.into_iter().map(|token| Event { token, kind, value_micros });
        let request = ReportEventsRequest { events: events.collect() };
        let results =
            global.connect().await?.allocation().report_events(request).await?.into_inner().results;
        if global.json {
            let results = results.iter().map(
                |it| json!({ "outcome": name_of(it.outcome()), "billed_micros": it.billed_micros }),
            );
            output::json(Value::from_iter(results))?;
        } else {
            let rows =
                results.iter().map(|it| [name_of(it.outcome()), output::money(it.billed_micros)]);
            output::line(output::table(["outcome", ">billed"], rows))?;
        }
        if results.iter().any(|result| result.outcome() == EventOutcome::Retry) {
            return Err(Problem::Unavailable(
                "a shard did not answer; send its events again".into(),
            )
            .into());
        }
        Ok(())
    }
}
