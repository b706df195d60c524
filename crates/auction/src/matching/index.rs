//! Finds the keywords that match a query.

use std::ops::{Index, IndexMut};

use super::text::{tokens, words};
use super::trie::{JOINT, NodeId, Trie, terms};
use crate::{CloseVariants, KeywordId, Text};

const COMPOUNDS: NodeId = NodeId(0);
/// What reducing a word to its stem costs, in steps.
const STEPS_PER_STEM: usize = 8;

/// Where the keywords of each match type are, for one kind of close variants.
#[derive(Clone, Copy, Debug)]
struct Roots {
    /// An exact keyword is one term.
    exact: NodeId,
    /// A phrase keyword's terms are its tokens, in order.
    phrase: NodeId,
    /// A broad keyword's terms are its words, sorted. A word of several tokens has spaces between them.
    broad: NodeId,
}

/// For keywords that match only as they are written.
const LITERAL: Roots = Roots { exact: NodeId(0), phrase: NodeId(1), broad: NodeId(2) };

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

/// What is found by its whole name, and never by a query.
#[derive(Clone, Copy, Debug)]
pub enum NameKind {
    Ad,
    Label,
}

impl NameKind {
    fn root(self) -> NodeId {
        NodeId(3 + self as u32)
    }
}

/// A value for each keyword, ad and label. A search costs what it finds, not what is stored.
#[derive(Debug)]
pub struct KeywordIndex<V> {
    keywords: Trie<V>,
    /// The broad keywords' words of several tokens, which a query has no spaces to mark.
    compounds: Trie<Compound>,
    /// Each kind that has been used. While the setting changes, several have keywords.
    variants: Vec<(CloseVariants, Roots)>,
}

#[derive(Debug, Default)]
struct Compound {
    term: Box<str>,
    keywords: usize,
}

/// The result of a search, and its working space.
#[derive(Debug, Default)]
pub struct Matches<'a> {
    /// Each once, in the order of their ids.
    pub keywords: Vec<KeywordId>,
    /// Only an exact keyword matched, if any, so no other query has the same matches.
    pub are_exact: bool,
    /// How many terms were looked up or compared.
    pub steps: usize,
    terms: Vec<&'a str>,
    compounds: Vec<NodeId>,
}

impl<V: Default> Default for KeywordIndex<V> {
    fn default() -> Self {
        Self { keywords: Trie::with_roots(5), compounds: Trie::with_roots(1), variants: Vec::new() }
    }
}

impl<V> Index<KeywordId> for KeywordIndex<V> {
    type Output = V;

    fn index(&self, id: KeywordId) -> &V {
        &self.keywords[id]
    }
}

impl<V> IndexMut<KeywordId> for KeywordIndex<V> {
    fn index_mut(&mut self, id: KeywordId) -> &mut V {
        &mut self.keywords[id]
    }
}

impl<V: Default> KeywordIndex<V> {
    /// Adds a keyword with the default value, unless it is there. `None` if it can match nothing.
    pub fn insert(
        &mut self,
        keyword: &Text,
        match_type: MatchType,
        variants: CloseVariants,
    ) -> Option<KeywordId> {
        let (roots, keyword) = (self.roots(variants), variants.reduce(keyword.as_str()));
        let words = words(&keyword);
        let (root, path) = match match_type {
            MatchType::Exact => (roots.exact, keyword.to_string()),
            MatchType::Phrase => {
                (roots.phrase, words.flat_map(tokens).collect::<Vec<_>>().join(JOINT))
            }
            MatchType::Broad => {
                let mut terms: Vec<_> =
                    words.map(|word| tokens(word).collect::<Vec<_>>().join(" ")).collect();
                sort_and_dedup(&mut terms);
                (roots.broad, terms.join(JOINT))
            }
        };
        let (id, is_new) = (!path.is_empty()).then(|| self.keywords.insert(root, &path))?;
        for term in terms(&path).take_while(|_| is_new && root == roots.broad) {
            if let Some(compound) = self.compound(term) {
                self.compounds[compound].keywords += 1;
            }
        }
        Some(id)
    }

    /// The same for a name, which has no line break.
    pub fn insert_name(&mut self, kind: NameKind, name: &str) -> Option<KeywordId> {
        (!name.is_empty()).then(|| self.keywords.insert(kind.root(), name).0)
    }

    #[inline]
    pub fn find_name(&self, kind: NameKind, name: &str) -> Option<KeywordId> {
        self.keywords.child(kind.root(), name)
    }

    /// Reads what finding the first few of these names will need.
    pub fn prefetch_names<'a, T>(
        &self,
        kind: NameKind,
        names: impl Iterator<Item = &'a str>,
        read: impl Fn(&V) -> T,
    ) {
        self.keywords.prefetch(kind.root(), names, read);
    }

    fn roots(&mut self, variants: CloseVariants) -> Roots {
        if variants == CloseVariants::NONE {
            return LITERAL;
        }
        self.variants.iter().find(|it| it.0 == variants).map(|it| it.1).unwrap_or_else(|| {
            let [exact, phrase, broad] = [(); 3].map(|()| self.keywords.add_root());
            self.variants.push((variants, Roots { exact, phrase, broad }));
            Roots { exact, phrase, broad }
        })
    }

    pub fn remove(&mut self, id: KeywordId) {
        let (root, path) = self.keywords.path(id);
        self.keywords.remove(id);
        let is_broad = root == LITERAL.broad || self.variants.iter().any(|it| it.1.broad == root);
        for term in path.iter().take_while(|_| is_broad) {
            if let Some(compound) = self.compound(term) {
                self.compounds[compound].keywords -= 1;
                if self.compounds[compound].keywords == 0 {
                    self.compounds.remove(compound);
                }
            }
        }
    }

    /// Finds or adds a term of a broad keyword, if it has several tokens.
    fn compound(&mut self, term: &str) -> Option<NodeId> {
        let path = term.contains(' ').then(|| term.replace(' ', JOINT))?;
        let (id, is_new) = self.compounds.insert(COMPOUNDS, &path);
        if is_new {
            self.compounds[id].term = term.into();
        }
        Some(id)
    }

    /// Reads what searching for a few queries will need first, so that the waits for memory overlap.
    pub fn prefetch<'a, T>(
        &self,
        queries: impl Iterator<Item = &'a str> + Clone,
        read: impl Fn(&V) -> T,
    ) {
        if !self.keywords.is_empty(LITERAL.exact) {
            self.keywords.prefetch(LITERAL.exact, queries.clone(), &read);
        }
        for root in [LITERAL.phrase, LITERAL.broad]
            .into_iter()
            .filter(|root| !self.keywords.is_empty(*root))
        {
            self.keywords.prefetch(root, queries.clone().flat_map(|query| query.split(' ')), &read);
        }
    }

    /// Finds every keyword that matches a normalized query.
    pub fn search<'a>(&'a self, query: &'a str, matches: &mut Matches<'a>) {
        matches.keywords.clear();
        matches.steps = 0;
        self.search_under(LITERAL, query, matches);
        for &(variants, roots @ Roots { exact, phrase, broad }) in &self.variants {
            if [exact, phrase, broad].into_iter().all(|root| self.keywords.is_empty(root)) {
                continue;
            }
            let (query, mut more) = (variants.reduce(query), Matches::default());
            self.search_under(roots, &query, &mut more);
            matches.are_exact &= more.keywords.is_empty();
            matches.steps += more.steps + STEPS_PER_STEM * words(&query).count();
            matches.keywords.append(&mut more.keywords);
        }
        sort_and_dedup(&mut matches.keywords);
    }

    #[inline]
    fn search_under<'a>(&'a self, roots: Roots, query: &'a str, matches: &mut Matches<'a>) {
        let Matches { keywords, are_exact, steps, terms, compounds } = matches;
        *steps += 1;
        if !self.keywords.is_empty(roots.phrase) || !self.keywords.is_empty(roots.broad) {
            terms.clear();
            terms.extend(words(query).flat_map(tokens));
            *steps += terms.len();
            if !self.keywords.is_empty(roots.phrase) {
                *steps += self.keywords.runs(roots.phrase, terms, keywords);
            }
            if !self.compounds.is_empty(COMPOUNDS) {
                *steps += self.compounds.runs(COMPOUNDS, terms, compounds);
                sort_and_dedup(compounds);
                terms.extend(compounds.drain(..).map(|id| &*self.compounds[id].term));
            }
            sort_and_dedup(terms);
            *steps += self.keywords.subsets(roots.broad, terms, keywords);
        }
        *are_exact = keywords.is_empty();
        keywords.extend(self.keywords.child(roots.exact, query));
    }
}

fn sort_and_dedup<T: Ord>(items: &mut Vec<T>) {
    items.sort_unstable();
    items.dedup();
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::MatchType::{Broad, Exact, Phrase};
    use super::*;

    fn search(index: &KeywordIndex<()>, query: &str) -> (Vec<KeywordId>, usize) {
        let (query, mut matches) = (Text::new(query), Matches::default());
        index.search(query.as_str(), &mut matches);
        (matches.keywords, matches.steps)
    }

    #[test]
    fn each_match_type_matches_what_it_should() {
        for (keyword, match_type, query, matches) in [
            ("Trail Shoes", Exact, "trail  SHOES", true),
            ("trail shoes", Exact, "red trail shoes", false),
            ("running shoes", Phrase, "best running shoes, 2026", true),
            ("running shoes", Phrase, "shoes running", false),
            ("running shoes", Phrase, "running red shoes", false),
            ("bike hire", Exact, "bike hire?", true),
            ("e-bike", Exact, "E Bike", true),
            ("second hand", Phrase, "second-hand bikes", true),
            ("kid's", Broad, "kid’s razor", true),
            ("c", Broad, "c++ or c#", false),
            ("3", Phrase, "3.5 inch", false),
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
            index.insert(&Text::new(keyword), match_type, CloseVariants::NONE);
            assert_eq!(!search(&index, query).0.is_empty(), matches, "{keyword} in {query}");
        }
    }

    fn text(random: &mut fastrand::Rng, most_words: usize) -> String {
        let words = ["a", "ab", "b", "c", "跑", "鞋", "跑鞋", "鞋跑鞋"];
        let words = (0..random.usize(1..=most_words)).map(|_| words[random.usize(..words.len())]);
        words.collect::<Vec<_>>().join(" ")
    }

    fn matches(keyword: &str, match_type: MatchType, query: &str) -> bool {
        let spaced = |text: &str| {
            let text = text.replace('跑', " 跑 ").replace('鞋', " 鞋 ");
            format!(" {} ", text.split_whitespace().collect::<Vec<_>>().join(" "))
        };
        let has = |words: &str| spaced(query).contains(&spaced(words));
        match match_type {
            Exact => keyword == query,
            Phrase => has(keyword),
            Broad => keyword.split(' ').all(has),
        }
    }

    #[test]
    fn a_search_equals_a_scan_while_keywords_come_and_go() {
        let (mut random, mut found) = (fastrand::Rng::with_seed(1), 0);
        let (mut index, mut stored) = (KeywordIndex::default(), BTreeMap::new());
        let empty = index.keywords.bytes() + index.compounds.bytes();
        for _ in 0..1500 {
            let (keyword, kind) = (text(&mut random, 4), [Exact, Phrase, Broad][random.usize(..3)]);
            stored.insert(
                index.insert(&Text::new(&*keyword), kind, CloseVariants::NONE).unwrap(),
                (keyword, kind),
            );
            if let Some(&id) = stored.keys().nth(random.usize(..80)) {
                stored.remove(&id);
                index.remove(id);
            }
            let query = text(&mut random, 6);
            let scan = stored.iter().filter(|(_, it)| matches(&it.0, it.1, &query));
            let scan: Vec<_> = scan.map(|(id, _)| *id).collect();
            assert_eq!(search(&index, &query).0, scan, "{query}");
            found += scan.len();
        }
        assert!(found > 3000, "only {found} keywords were found");
        stored.into_keys().for_each(|id| index.remove(id));
        assert_eq!(index.keywords.bytes() + index.compounds.bytes(), empty);
    }

    #[test]
    fn memory_is_in_proportion_to_the_text() {
        for match_type in [Phrase, Broad] {
            let (mut index, mut bytes) = (KeywordIndex::<()>::default(), 0);
            for number in 0..50 {
                let keyword = Text::new(format!("{number}{}", "㌖".repeat(168)));
                bytes += keyword.as_str().len();
                index.insert(&keyword, match_type, CloseVariants::NONE);
            }
            assert!(index.keywords.bytes() + index.compounds.bytes() < 3 * bytes);
        }
    }

    #[test]
    fn a_long_query_costs_its_words_and_not_their_square() {
        let mut index = KeywordIndex::default();
        for number in 0..500 {
            index.insert(&Text::new(format!("{number} z{number}")), Broad, CloseVariants::NONE);
            index.insert(&Text::new(format!("{number} y{number}")), Broad, CloseVariants::NONE);
        }
        let query = (0..500).map(|number| format!("{number} ")).collect::<String>() + "z7";
        let (found, steps) = search(&index, &query);
        assert!(found.len() == 1 && steps < 5 * 500, "{steps}");
    }
}
