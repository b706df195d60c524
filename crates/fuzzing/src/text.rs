//! The path of text, from what was typed to the keywords that match it.
//!
//! The first byte chooses the language. Each line of the rest is both a keyword and a query.

use std::collections::BTreeSet;

use allot_auction::MatchType::{Broad, Exact, Phrase};
use allot_auction::{
    CloseVariants, KeywordId, KeywordIndex, Language, Matches, SummaryKey, SummaryKeys, Text,
    folded,
};

use crate::spelling::{LANGUAGES, spell};

const MOST_LINES: usize = 6;
const MOST_ROOTS: usize = 12;

pub fn run(input: &[u8]) {
    let [choice, rest @ ..] = input else { return };
    let (language, letters, parts) = LANGUAGES[usize::from(*choice) % LANGUAGES.len()];
    let typed = spell(rest, letters, parts);
    let texts: Vec<_> = typed.split('\n').take(MOST_LINES).map(normalize).collect();
    // One index has them all, as while the setting changes.
    let variants = [(None, false), (None, true), (Some(language), false), (Some(language), true)];
    index(
        &texts,
        &variants.map(|(language, ignore_accents)| CloseVariants { language, ignore_accents }),
    );
    summarize(&texts);
    inflect(&texts[0], language, parts);
}

fn normalize(line: &str) -> Text {
    let text = Text::new(line);
    for spaced in [text.as_str(), &folded(line)] {
        let words: Vec<_> = spaced.split_whitespace().collect();
        assert_eq!(words.join(" "), spaced, "the spaces of {line:?}");
    }
    // Plans and samples hold normalized text, and are normalized again when they are read.
    assert_eq!(Text::new(text.as_str()), text, "{line:?} changes when it is normalized again");
    text
}

fn search(index: &KeywordIndex<()>, query: &Text) -> Vec<KeywordId> {
    let mut matches = Matches::default();
    index.search(query.as_str(), &mut matches);
    matches.keywords
}

/// Every keyword matches its own text for just as long as it is in the index.
fn index(texts: &[Text], all_variants: &[CloseVariants]) {
    let (mut index, mut own_keywords) = (KeywordIndex::default(), Vec::new());
    for text in texts {
        let mut own = Vec::new();
        for &variants in all_variants {
            own.extend(
                [Exact, Phrase, Broad]
                    .map(|kind| index.insert(text, kind, variants))
                    .into_iter()
                    .flatten(),
            );
        }
        own_keywords.push(own);
    }
    let mut present: BTreeSet<_> = own_keywords.iter().flatten().copied().collect();
    for (text, own) in texts.iter().zip(own_keywords) {
        let found = search(&index, text);
        assert!(found.iter().all(|id| present.contains(id)), "{text:?} finds a removed keyword");
        for id in own.into_iter().filter(|id| present.remove(id)) {
            assert!(found.contains(&id), "{text:?} does not match itself");
            index.remove(id);
        }
    }
    assert!(texts.iter().all(|text| search(&index, text).is_empty()));
}

/// Each step of a stemmer works on what the last has left, so a fault may need a root and an ending
/// together.
fn inflect(text: &Text, language: Language, endings: &str) {
    let variants = CloseVariants { language: Some(language), ignore_accents: false };
    let roots = text.as_str().split(' ').take(MOST_ROOTS);
    let words =
        roots.flat_map(|root| endings.split(' ').map(move |ending| [root, ending].concat()));
    let inflected = Text::new(words.collect::<Vec<_>>().join(" "));
    KeywordIndex::<()>::default().insert(&inflected, Exact, variants);
}

/// A router never leaves out a query that matches.
fn summarize(texts: &[Text]) {
    let Some(keyword) = texts.first().filter(|text| text.has_words()) else { return };
    for kind in [Exact, Phrase, Broad] {
        let (mut index, mut keys) = (KeywordIndex::default(), SummaryKeys::default());
        let key = SummaryKey::of_keyword(keyword, kind, CloseVariants::NONE);
        index.insert(keyword, kind, CloseVariants::NONE);
        keys.add(key);
        let summary = keys.summary();
        for query in texts.iter().filter(|query| !search(&index, query).is_empty()) {
            let may_match = SummaryKey::of_query(query.as_str()).any(|key| summary.may_have(key));
            assert!(may_match, "the summary of {keyword:?} lacks {query:?}");
        }
        keys.remove(key);
        assert_eq!(keys.hash(), SummaryKeys::default().hash());
    }
}
