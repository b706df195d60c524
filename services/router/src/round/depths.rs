//! How long a list to ask for on each query. A wrong guess costs time, and changes no decision.

use foldhash::HashMap;

/// What is left of a remembered depth after each round, so that it follows a falling need.
const KEPT: f32 = 0.97;
const MOST_REMEMBERED: usize = 4096;

/// The queries that have needed longer lists than usual, as those with thousands of bids do. The
/// need grows with the round, so each has its depth divided by the round's queries.
#[derive(Default)]
pub struct Depths(HashMap<Box<str>, f32>);

impl Depths {
    /// For a query that comes `repeats` times among `queries`, and needs `ranks` to be known.
    pub fn first_guess(&self, text: &str, ranks: u32, repeats: u32, queries: u32) -> u32 {
        let remembered = self.0.get(text).map_or(0, |share| (share * queries as f32) as u32);
        remembered.max(usual(ranks, repeats))
    }

    /// Call after a round for each query, with the depth that was enough.
    pub fn learn(&mut self, text: &str, (ranks, repeats): (u32, u32), depth: u32, queries: u32) {
        if depth <= usual(ranks, repeats) {
            self.0.remove(text);
            return;
        }
        let share = (KEPT * depth as f32 / queries as f32).min(1.0);
        match self.0.get_mut(text) {
            Some(remembered) => *remembered = share,
            None => {
                if self.0.len() >= MOST_REMEMBERED {
                    self.0.clear();
                }
                self.0.insert(text.into(), share);
            }
        }
    }
}

/// The next depth after one proved too short. A first guess is seldom far off.
pub fn deeper(depth: u32, was_first_guess: bool) -> u32 {
    depth.saturating_mul(if was_first_guess { 2 } else { 4 })
}

/// Earlier auctions in the round lower the leaders' scores, the more so for a common query.
pub fn usual(ranks: u32, repeats: u32) -> u32 {
    ranks + 3 + 3 * repeats.ilog2()
}

/// The depth to remember, after a round that reached `share` of the way down. One short list makes
/// a whole round run again, so this allows for a rising need and for four times its noise.
pub fn ample(depth: u32, share: f32) -> u32 {
    let needed = depth as f32 * share;
    let least = (1.25 * needed + 4.0 * needed.sqrt()) as u32;
    depth.clamp(least, least.saturating_mul(3))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_grows_before_it_runs_out_and_shrinks_while_little_of_it_is_used() {
        let next = |reach| {
            let mut depths = Depths::default();
            depths.learn("shoes", (1, 30), ample(100, reach), 1000);
            depths.first_guess("shoes", 1, 30, 1000)
        };
        assert!(next(0.9) > 120);
        assert!((90..100).contains(&next(0.2)));
        assert!(next(0.01) < 20);
    }
}
