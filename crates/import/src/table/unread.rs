//! Columns that are not read, but that may say that a row is stopped or negative. Such a row is
//! refused, since it would otherwise go live.

use crate::cell::{Matching, State, boolean, key};

/// Parts of the names of columns that bear on status or negation.
const NAMES: [&str; 16] = [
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
];

const HARMS: [&str; 8] =
    ["pause", "disabled", "inactive", "delete", "remove", "archive", "negat", "exclu"];

/// Parts of the names of columns that only tell what a platform made of a row, or what it was before
/// an edit.
const INFORMATIONAL: [&str; 13] = [
    "original",
    "approval",
    "policy",
    "review",
    "editorial",
    "eligib",
    "serving",
    "strategy",
    "quality",
    "reason",
    "delivered",
    "source",
    "landingpage",
];

/// Under any other header, only these raise a doubt.
const WORDS: [&str; 16] = [
    "paused",
    "removed",
    "deleted",
    "archived",
    "excluded",
    "negative",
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

#[derive(Clone, Copy)]
pub(super) struct Unread {
    pub place: usize,
    is_telling_name: bool,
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
            _ => header_key.contains(part),
        };
        (!has(&INFORMATIONAL)).then(|| Self {
            place,
            is_telling_name: NAMES.iter().any(names),
            names_harm: has(&HARMS),
        })
    }

    /// Whether a row with this in the column might have to be left out.
    pub fn raises_doubt(self, text: &str) -> bool {
        match self.is_telling_name {
            true => boolean(text).map_or_else(|_| !is_harmless(text), |yes| yes == self.names_harm),
            false if text.len() > 32 || text.starts_with(|c: char| c.is_ascii_digit()) => false,
            false => {
                WORDS.contains(&&*key(text)) || Matching::read(text).is_ok_and(|it| it.negative)
            }
        }
    }
}

fn is_harmless(text: &str) -> bool {
    matches!(&*key(text), "" | "none" | "na" | "added" | "keyword" | "positive")
        || State::read(text) == Ok(State::Active)
        || Matching::read(text).is_ok_and(|it| !it.negative)
}
