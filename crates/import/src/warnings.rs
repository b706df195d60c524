//! Warnings, grouped by kind so that a million rows still make a few lines.

use crate::error::{Place, quoted};
use crate::source::Guess;

const EXAMPLES: usize = 5;

#[derive(Default)]
pub(crate) struct Warnings {
    kinds: Vec<Kind>,
    pub skipped_rows: usize,
}

struct Kind {
    skipped: bool,
    what: &'static str,
    count: usize,
    examples: Vec<String>,
}

impl Warnings {
    /// Counts a row that is not imported. `why` completes "skipped 3 rows …".
    pub fn skip(&mut self, why: &'static str, place: &Place, example: &str) {
        self.skipped_rows += 1;
        let named = || {
            if example.is_empty() {
                place.to_string()
            } else {
                format!("{place} {}", quoted(example))
            }
        };
        self.add(true, why, named);
    }

    pub fn note(&mut self, what: &'static str, place: &Place, example: &str) {
        self.add(false, what, || format!("{place} {}", quoted(example)));
    }

    /// Says how a file that is not Unicode was read, with a sample to check the guess by.
    pub fn guessed(&mut self, file: &Place, guess: &Guess) {
        let what = "encoding guessed (pass --encoding if the text looks wrong)";
        let (name, sample) = (guess.encoding.name(), quoted(&guess.sample));
        self.add(false, what, || format!("{file} as {name}, {sample}"));
    }

    fn add(&mut self, skipped: bool, what: &'static str, example: impl FnOnce() -> String) {
        let at = self.kinds.iter().position(|kind| kind.what == what).unwrap_or_else(|| {
            self.kinds.push(Kind { skipped, what, count: 0, examples: Vec::new() });
            self.kinds.len() - 1
        });
        let kind = &mut self.kinds[at];
        kind.count += 1;
        if kind.examples.len() < EXAMPLES {
            kind.examples.push(example());
        }
    }

    pub fn lines(&self) -> Vec<String> {
        self.kinds.iter().map(Kind::line).collect()
    }
}

impl Kind {
    fn line(&self) -> String {
        let heading = match (self.skipped, self.count) {
            (false, _) => self.what.into(),
            (true, 1) => format!("skipped 1 row {}", self.what),
            (true, count) => format!("skipped {count} rows {}", self.what),
        };
        match self.count - self.examples.len() {
            0 => format!("{heading}: {}", self.examples.join(", ")),
            more => format!("{heading}: {}, and {more} more", self.examples.join(", ")),
        }
    }
}
