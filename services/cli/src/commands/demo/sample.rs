//! An invented shop's day. The broad bidders outbid the specialists in the morning, and are the
//! only ones who want much of the evening. That is the kind of day that the paper's rule is for.

use std::path::{Path, PathBuf};

const BIDDERS: &str = include_str!("bidders.csv");
const QUERIES: usize = 20_000;

/// Each query, and how common it is at the start and at the end of the day.
const TRAFFIC: [(&str, f64, f64); 12] = [
    ("trail shoes", 22.0, 2.0),
    ("rain jacket", 16.0, 2.0),
    ("coffee grinder", 14.0, 2.0),
    ("espresso beans", 14.0, 2.0),
    ("running socks", 8.0, 4.0),
    ("umbrella", 8.0, 4.0),
    ("tent", 2.0, 18.0),
    ("sleeping bag", 2.0, 18.0),
    ("headlamp", 2.0, 14.0),
    ("cast iron pan", 2.0, 20.0),
    ("camp stove", 4.0, 8.0),
    ("opening hours", 6.0, 6.0),
];

/// Draws a query, at a share of the way through the day.
pub fn query(lateness: f64, random: &mut fastrand::Rng) -> &'static str {
    let weights = TRAFFIC.map(|(_, early, late)| early + (late - early) * lateness);
    let mut draw = random.f64() * weights.iter().sum::<f64>();
    let drawn = weights.iter().position(|weight| {
        draw -= weight;
        draw < 0.0
    });
    TRAFFIC[drawn.unwrap_or(0)].0
}

/// Writes the bidder file and the query log, and returns their paths.
pub fn write(folder: &Path) -> std::io::Result<(PathBuf, PathBuf)> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut log = String::new();
    for place in 0..QUERIES {
        log.extend([query(place as f64 / QUERIES as f64, &mut random), "\n"]);
    }
    let paths = (folder.join("bidders.csv"), folder.join("queries.txt"));
    std::fs::write(&paths.0, BIDDERS)?;
    std::fs::write(&paths.1, log)?;
    Ok(paths)
}
