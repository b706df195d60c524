//! Columns that are not read, but that may say that a row is stopped or negative. Such a row is
//! refused, since it would otherwise go live.

use crate::cell::{Matching, State, boolean, key};

/// Parts of the names of columns that bear on status or negation.
const NAMES: [&str; 20] = [
    "status",
    "state",
    "pause",
    "enabled",
    "disabled",
    "active",
    "delete",
    "remove",
    "archive",
    "negat",
    "exclu",
    "matchtype",
    "statut",
    "estado",
    "stato",
    "статус",
    "état",
    "状态",
    "neg",
    "live",
];

const HARMS: [&str; 8] =
    ["pause", "disabled", "inactive", "delete", "remove", "archive", "negat", "exclu"];

/// Parts of the names of columns that only tell what a platform made of a row, or what it was before
/// an edit.
const INFORMATIONAL: [&str; 14] = [
    "original",
    "approval",
    "policy",
    "review",
    "editorial",
    "eligib",
    "informational",
    "targetstate",
    "strategy",
    "quality",
    "reason",
    "delivered",
    "source",
    "landingpage",
];

/// Under any other header, only these raise a doubt.
const WORDS: [&str; 17] = [
    "paused",
    "removed",
    "deleted",
    "archived",
    "misenveille",
    "已暂停",
    "suspendu",
    "pausiert",
    "entfernt",
    "enpause",
    "miseenveille",
    "pausado",
    "pausada",
    "inpausa",
    "onderbroken",
    "приостановлено",
    "一時停止",
];

/// How such a cell begins when it makes a keyword negative.
const NEGATIONS: [&str; 5] =
    ["excluded", "negativ", "ausschließend", "auszuschließend", "àexclure"];

/// What a column that is not read may say of a row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Doubt {
    Stopped,
    Negative,
}

#[derive(Clone, Copy)]
pub(super) struct Unread {
    pub place: usize,
    /// What its name says that it is about, if that tells.
    subject: Option<Doubt>,
    /// Its name says that a row is stopped or negative, so `no` is harmless under it.
    names_harm: bool,
}

impl Unread {
    pub fn new(place: usize, header_key: &str) -> Option<Self> {
        let has = |parts: &[&str]| parts.iter().any(|part| header_key.contains(part));
        // `Estate` and `Interactive` have such parts too, so a short one must end the name.
        let names = |part: &&str| match *part {
            "state" | "stato" | "active" => {
                header_key.ends_with(part) && !has(&["estate", "interactive"])
            }
            "neg" | "live" => header_key.strip_prefix("is").unwrap_or(header_key) == *part,
            _ => header_key.contains(part),
        };
        let subject =
            if has(&["neg", "exclu", "matchtype"]) { Doubt::Negative } else { Doubt::Stopped };
        (!has(&INFORMATIONAL)).then(|| Self {
            place,
            // A serving status has many harmless values, such as `Out of budget`.
            subject: (NAMES.iter().any(names) && !has(&["serving"])).then_some(subject),
            names_harm: has(&HARMS) || header_key.ends_with("neg"),
        })
    }

    /// Why a row with this in the column might have to be left out.
    pub fn doubt(self, text: &str) -> Option<Doubt> {
        if self.subject.is_some() {
            let harms =
                boolean(text).map_or_else(|_| !is_harmless(text), |it| it == self.names_harm);
            return self.subject.filter(|_| harms);
        }
        let is_word = text.len() <= 32 && !text.starts_with(|c: char| c.is_ascii_digit());
        let word = is_word.then(|| key(text))?;
        let level = ["campaign", "adgroup", "keyword"].iter().find_map(|it| word.strip_prefix(it));
        let is_negative = NEGATIONS.iter().any(|it| word.starts_with(it))
            || Matching::read(text).is_ok_and(|it| it.negative);
        let is_stopped = WORDS.contains(&level.unwrap_or(&word));
        is_negative.then_some(Doubt::Negative).or(is_stopped.then_some(Doubt::Stopped))
    }
}

fn is_harmless(text: &str) -> bool {
    matches!(&*key(text), "" | "none" | "na" | "added" | "keyword" | "positive")
        || State::read(text) == Ok(State::Active)
        || Matching::read(text).is_ok_and(|it| !it.negative)
}
