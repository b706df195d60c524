//! Every policy's result beside the optimum, as a table and as JSON.

use std::ops::Range;

use allot_auction::Micros;
use allot_offline::{Hindsight, Run, Scenario};
use allot_protocol::{Settings, name_of};
use anyhow::Result;
use serde_json::{Value, json};

use crate::output::{self, count};

pub struct Comparison {
    pub queries: u64,
    pub period: Range<i64>,
    pub shuffles: usize,
    draws_clicks: bool,
    pub hindsight: Hindsight,
    pub policies: Vec<Earnings>,
}

/// One policy's, on each order of the queries.
pub struct Earnings {
    pub name: String,
    pub first: Run,
    revenues: Vec<i64>,
    filled: u64,
}

impl Earnings {
    pub fn revenue(&self) -> i64 {
        let sum: i128 = self.revenues.iter().copied().map(i128::from).sum();
        (sum / self.revenues.len() as i128) as i64
    }

    pub fn filled(&self) -> u64 {
        self.filled / self.revenues.len() as u64
    }

    fn standard_error(&self) -> Option<i64> {
        let (runs, mean) = (self.revenues.len() as f64, self.revenue());
        let squares: f64 = self.revenues.iter().map(|it| ((it - mean) as f64).powi(2)).sum();
        (runs > 1.0).then(|| (squares / (runs - 1.0) / runs).sqrt().round() as i64)
    }

    /// The mean, with its standard error if there were several runs.
    pub fn revenue_text(&self) -> String {
        let error = self.standard_error().map(|error| format!(" ± {}", rounded(error)));
        rounded(self.revenue()) + &error.unwrap_or_default()
    }
}

impl Comparison {
    /// With no `seeds`, the queries run once in their own order. Only the first order is sampled.
    pub fn make(
        scenario: &mut Scenario,
        policies: &[Settings],
        seeds: Vec<u64>,
        marks: Vec<i64>,
    ) -> Result<Self> {
        let progress = output::progress("runs", Some((policies.len() * seeds.len().max(1)) as u64));
        if let Some(seed) = seeds.first() {
            scenario.shuffle(*seed);
        }
        let hindsight = scenario.hindsight(policies.first().copied().unwrap_or_default())?;
        let mut all = Vec::new();
        for settings in policies {
            let (name, first) = (name_of(settings.policy()), scenario.run(*settings, &marks)?);
            all.push(Earnings {
                name,
                revenues: vec![first.revenue.get()],
                filled: first.filled,
                first,
            });
            progress.inc(1);
        }
        for seed in seeds.iter().skip(1) {
            scenario.shuffle(*seed);
            for (settings, earnings) in policies.iter().zip(&mut all) {
                let run = scenario.run(*settings, &[])?;
                earnings.revenues.push(run.revenue.get());
                earnings.filled += run.filled;
                progress.inc(1);
            }
        }
        let (queries, period) = (scenario.log().count() as u64, scenario.log().period());
        let draws_clicks = scenario.draws_clicks();
        Ok(Self { queries, period, shuffles: seeds.len(), draws_clicks, hindsight, policies: all })
    }

    pub fn json(&self) -> Value {
        let policies = self.policies.iter().map(|it| {
            json!({
                "name": it.name,
                "revenue_micros": it.revenue(),
                "standard_error_micros": it.standard_error(),
                "share_of_optimum": ratio(it.revenue(), &self.hindsight),
                "filled": it.filled(),
            })
        });
        let mut json = optimum_json(&self.hindsight);
        json["queries"] = self.queries.into();
        json["shuffles"] = self.shuffles.into();
        json["policies"] = policies.collect();
        json
    }

    pub fn text(&self) -> String {
        let rows = self.policies.iter().map(|it| {
            [
                it.name.clone(),
                it.revenue_text(),
                share(it.revenue(), &self.hindsight),
                count(it.filled()),
            ]
        });
        let of = format!(">of the {}", self.baseline());
        let table = output::table(["policy", ">revenue", &of, ">filled"], rows);
        format!("{table}\n\n{}\n{}", self.scope(), self.bound())
    }

    pub fn baseline(&self) -> &'static str {
        if self.hindsight.caveats.is_empty() { "optimum" } else { "upper bound" }
    }

    /// What hindsight could earn, as a sentence or two.
    pub fn bound(&self) -> String {
        let luck = " That is for the expected clicks. These runs drew theirs at random, so luck can \
                    take a policy past it.";
        optimum_line(&self.hindsight) + if self.draws_clicks { luck } else { "" }
    }

    /// What was run, as a sentence.
    pub fn scope(&self) -> String {
        match (output::quantity(self.queries, "query"), self.shuffles) {
            (queries, 0) => format!("{queries}, in their own order."),
            (queries, 1) => format!("{queries}, shuffled."),
            (queries, runs) => {
                format!("{queries}: the mean of {runs} shuffles, ± its standard error.")
            }
        }
    }
}

pub fn optimum_json(hindsight: &Hindsight) -> Value {
    json!({
        "optimum_micros": hindsight.revenue.get(),
        "optimum_kind": if hindsight.caveats.is_empty() { "optimum" } else { "upper-bound" },
        "optimum_caveats": hindsight.caveats,
    })
}

pub fn optimum_line(hindsight: &Hindsight) -> String {
    let amount = rounded(hindsight.revenue.get());
    match hindsight.caveats.join("; ") {
        why if why.is_empty() => format!("The optimum in hindsight is {amount}."),
        why => {
            format!("No allocation earns more than {amount}. That is only an upper bound: {why}.")
        }
    }
}

pub fn share(revenue_micros: i64, hindsight: &Hindsight) -> String {
    ratio(revenue_micros, hindsight).map_or("-".into(), |ratio| format!("{ratio:.4}"))
}

fn ratio(revenue_micros: i64, hindsight: &Hindsight) -> Option<f64> {
    let most = hindsight.revenue;
    (most > Micros::ZERO).then(|| revenue_micros as f64 / most.get() as f64)
}

/// To the cent, so that a column lines up. Amounts under 1 stay exact.
pub fn rounded(micros: i64) -> String {
    const CENT: i64 = 10_000;
    output::money(if micros < 100 * CENT {
        micros
    } else {
        micros.saturating_add(CENT / 2) / CENT * CENT
    })
}
