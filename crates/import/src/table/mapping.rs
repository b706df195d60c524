//! The user's own names for headers and words, from `--column` and `--value`.

use foldhash::HashMap;

use super::Column;
use crate::Options;
use crate::cell::key;
use crate::error::{Error, Place, quoted};

#[derive(Default)]
pub(crate) struct Mapping {
    /// By the key of a header: the key to read it by, and its column unless it is to be ignored.
    headers: HashMap<String, (String, Option<Column>)>,
    words: HashMap<String, String>,
}

impl Mapping {
    pub fn new(options: &Options) -> Result<Self, Error> {
        let mut mapping = Self::default();
        for (header, name) in &options.columns {
            let column = Column::named(name);
            if column.is_none() && key(name) != "ignore" {
                return Err(Place::file("--column").error(format!(
                    "{} is not a column such as bidder, keyword, bid, daily_budget, match or status, \
                     nor ignore; write --column HEADER=COLUMN",
                    quoted(name)
                )));
            }
            mapping.headers.insert(key(header), (key(name), column));
        }
        mapping.words =
            options.values.iter().map(|(word, ours)| (key(word), ours.clone())).collect();
        Ok(mapping)
    }

    pub fn header(&self, name: &str) -> Option<&(String, Option<Column>)> {
        (!self.headers.is_empty()).then(|| self.headers.get(&key(name)))?
    }

    pub fn word<'a>(&'a self, text: &'a str) -> &'a str {
        (!self.words.is_empty()).then(|| self.words.get(&key(text))).flatten().map_or(text, |it| it)
    }
}
