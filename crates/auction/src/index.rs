//! Finds the keywords that match a query.

use foldhash::HashMap;

use crate::Text;
use crate::text::{tokens, words};
use crate::trie::Trie;

/// How a keyword is compared with a query.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum MatchType {
    /// The query is the keyword.
    #[default]
    Exact,
    /// The query contains the keyword's words, adjacent and in order.
    Phrase,
    /// The query contains all the keyword's words, in any order.
    Broad,
}

/// Values filed under keywords. A search costs what it finds, not what is stored.
#[derive(Debug)]
pub struct KeywordIndex<T> {
    exact: Trie<T>,
    /// By tokens in order.
    phrase: Trie<T>,
    /// By sorted words.
    broad: Trie<T>,
    /// The broad keywords' words of several tokens, which a query has no spaces to mark.
    compounds: Trie<Box<str>>,
    compound_uses: HashMap<Box<str>, usize>,
}

impl<T> Default for KeywordIndex<T> {
    fn default() -> Self {
        Self {
            exact: Trie::default(),
            phrase: Trie::default(),
            broad: Trie::default(),
            compounds: Trie::default(),
            compound_uses: HashMap::default(),
        }
    }
}

impl<T: Ord> KeywordIndex<T> {
    /// Puts each keyword's values in order. Call it after insertions, before the next search.
    pub fn sort(&mut self) {
        [&mut self.exact, &mut self.phrase, &mut self.broad].into_iter().for_each(Trie::sort);
        self.compounds.sort();
    }

    pub fn insert(&mut self, keyword: &Text, match_type: MatchType, value: T) {
        let (trie, terms) = self.place(keyword, match_type);
        trie.insert(&terms, value);
        for (word, tokens) in compounds(keyword, match_type) {
            let uses = self.compound_uses.entry(word.into()).or_default();
            *uses += 1;
            if *uses == 1 {
                self.compounds.insert(&tokens, word.into());
            }
        }
    }

    /// Undoes one insertion, whose value `is_it` picks.
    pub fn remove(&mut self, keyword: &Text, match_type: MatchType, is_it: impl Fn(&T) -> bool) {
        let (trie, terms) = self.place(keyword, match_type);
        trie.remove(&terms, is_it);
        for (word, tokens) in compounds(keyword, match_type) {
            let Some(uses) = self.compound_uses.get_mut(word) else { continue };
            *uses -= 1;
            if *uses == 0 {
                self.compound_uses.remove(word);
                self.compounds.remove(&tokens, |stored| **stored == *word);
            }
        }
    }

    pub fn exact(&self, query: &str) -> &[T] {
        self.exact.get(query)
    }

    /// Visits the values of every keyword that matches a normalized query, some perhaps twice.
    pub fn search<'a>(&'a self, query: &str, mut visit: impl FnMut(&'a [T])) {
        visit(self.exact(query));
        if self.phrase.is_empty() && self.broad.is_empty() {
            return;
        }
        let in_order: Vec<_> = words(query).flat_map(tokens).collect();
        self.phrase.runs(&in_order, &mut visit);
        let mut present = in_order.clone();
        self.compounds.runs(&in_order, &mut |found| present.extend(found.iter().map(|w| &**w)));
        self.broad.subsequences(&sorted(present), &mut visit);
    }

    fn place<'k>(&mut self, keyword: &'k Text, kind: MatchType) -> (&mut Trie<T>, Vec<&'k str>) {
        let keyword = keyword.as_str();
        match kind {
            MatchType::Exact => (&mut self.exact, vec![keyword]),
            MatchType::Phrase => (&mut self.phrase, words(keyword).flat_map(tokens).collect()),
            MatchType::Broad => (&mut self.broad, sorted(words(keyword).collect())),
        }
    }
}

fn compounds(keyword: &Text, match_type: MatchType) -> impl Iterator<Item = (&str, Vec<&str>)> {
    words(keyword.as_str())
        .take_while(move |_| match_type == MatchType::Broad)
        .map(|word| (word, tokens(word).collect::<Vec<_>>()))
        .filter(|(_, tokens)| tokens.len() > 1)
}

fn sorted(mut terms: Vec<&str>) -> Vec<&str> {
    terms.sort_unstable();
    terms.dedup();
    terms
}

#[cfg(test)]
mod tests {
    use super::MatchType::{Broad, Exact, Phrase};
    use super::*;

    fn found(index: &KeywordIndex<u8>, query: &str) -> Vec<u8> {
        let mut values = Vec::new();
        index.search(Text::new(query).as_str(), |more| values.extend(more));
        values.sort_unstable();
        values
    }

    #[test]
    fn each_match_type_matches_what_it_should() {
        for (keyword, match_type, query, matches) in [
            ("Trail Shoes", Exact, "trail  SHOES", true),
            ("trail shoes", Exact, "red trail shoes", false),
            ("running shoes", Phrase, "best running shoes, 2026", true),
            ("running shoes", Phrase, "shoes running", false),
            ("running shoes", Phrase, "running red shoes", false),
            ("run", Phrase, "running", false),
            ("waterproof boots", Broad, "boots that are waterproof", true),
            ("waterproof boots", Broad, "boots", false),
            ("跑鞋", Phrase, "男士跑鞋推荐", true),
            ("跑鞋", Exact, "男士跑鞋推荐", false),
            ("推荐 跑鞋", Broad, "男士跑鞋推荐", true),
            ("跑鞋", Broad, "跑步的鞋", false),
            ("nike", Broad, "nike跑鞋", true),
            ("シューズ", Phrase, "ﾗﾝﾆﾝｸﾞｼｭｰｽﾞの店", true),
            ("รองเท้า", Phrase, "ซื้อรองเท้าวิ่ง", true),
        ] {
            let mut index = KeywordIndex::default();
            index.insert(&Text::new(keyword), match_type, 1);
            assert_eq!(!found(&index, query).is_empty(), matches, "{keyword} in {query}");
        }
    }

    #[test]
    fn removing_a_keyword_leaves_those_that_share_its_words() {
        let keywords =
            [("a", Phrase), ("a b", Phrase), ("a b", Broad), ("跑鞋", Broad), ("跑鞋 a", Broad)];
        let mut index = KeywordIndex::default();
        for (value, (keyword, match_type)) in (0..).zip(keywords) {
            index.insert(&Text::new(keyword), match_type, value);
        }
        for (value, (keyword, match_type)) in (0..).zip(keywords) {
            assert_eq!(found(&index, "a b 好跑鞋"), (value..5).collect::<Vec<_>>());
            index.remove(&Text::new(keyword), match_type, |stored| *stored == value);
        }
        assert!(index.phrase.is_empty() && index.broad.is_empty() && index.compounds.is_empty());
    }
}
