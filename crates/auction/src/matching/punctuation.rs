//! Which characters make words, which separate them, and which are not there at all. It goes by
//! Unicode's general categories.

use unicode_properties::{GeneralCategory, GeneralCategoryGroup, UnicodeGeneralCategory};

use super::text::is_unspaced;

/// French and Italian words that an apostrophe joins to the next.
const ELIDED: [&str; 8] = ["d", "j", "l", "qu", "dall", "dell", "nell", "sull"];

/// One spelling for the marks that people type in several ways, and none for what cannot be seen.
///
/// NFKC would make a space of `´` and letters of `™`, so this comes before it as well as after.
pub fn unified(c: char) -> Option<char> {
    Some(match c {
        '`' | '´' | '‘' | '’' | '‛' | '′' | '‵' | 'ʹ' | 'ʻ' | 'ʼ' | 'ʽ' | '׳' | '᾽' | '᾿' | 'ꞌ' => {
            '\''
        }
        '♯' => '#',
        // Case folding would leave its dot on the small letter.
        'İ' => 'i',
        // Arabic's stroke that stretches a word, and the marks that Armenian puts inside one.
        'ـ' | '՛' | '՜' | '՞' => return None,
        '٫' => '.',
        '©' | '®' | '™' | '℠' => ' ',
        _ if c.is_whitespace() => ' ',
        _ if is_invisible(c) => return None,
        _ => c,
    })
}

fn is_invisible(c: char) -> bool {
    // Joiners, fillers and variation selectors that Unicode files under marks and letters.
    let is_ignorable = matches!(c,
        '\u{34F}' | '\u{115F}' | '\u{1160}' | '\u{17B4}' | '\u{17B5}' | '\u{180B}'..='\u{180F}'
        | '\u{3164}' | '\u{FE00}'..='\u{FE0F}' | '\u{FFA0}' | '\u{E0100}'..='\u{E01EF}'
    );
    c.is_control()
        || !c.is_ascii() && (is_ignorable || c.general_category() == GeneralCategory::Format)
}

enum Role {
    InWord,
    /// An emoji or the like, which is a word even with no space beside it.
    Word,
    Separator,
}

/// The words of a folded text, with one space between them.
pub fn words(text: impl Iterator<Item = char>) -> String {
    let (mut words, mut text) = (String::new(), text.peekable());
    // Where the open word begins, if one is open.
    let mut start = None;
    while let Some(c) = text.next() {
        let word = start.map_or("", |start| &words[start..]);
        let role = role(word, c, text.peek().copied());
        if !matches!(role, Role::InWord) {
            start = None;
        }
        if !matches!(role, Role::Separator) {
            if start.is_none() && !words.is_empty() {
                words.push(' ');
            }
            start = start.or(Some(words.len())).filter(|_| matches!(role, Role::InWord));
            words.push(c);
        }
    }
    words
}

/// `word` is what stands before `c`, back to the last separator.
fn role(word: &str, c: char, next: Option<char>) -> Role {
    let last = word.chars().next_back();
    let is_between = |test: fn(char) -> bool| last.is_some_and(test) && next.is_some_and(test);
    let is_in_word = match c {
        // kid's, but not d'occasion
        '\'' => is_between(is_spelled_with) && !ELIDED.contains(&word),
        // at&t, but not black&white
        '&' => is_between(is_spelled_with) && word.len() <= 2,
        // 3.5, 1,000
        '.' | ',' => is_between(|c| c.is_numeric() && is_spelled_with(c)),
        // c#
        '#' => word
            .strip_suffix(|c: char| c.is_ascii_alphabetic())
            .is_some_and(|before| before.chars().next_back().is_none_or(is_unspaced)),
        // c++ and disney+, but not red+shoes or iphone+15
        '+' => last.is_some_and(|last| last == '+' || !next.is_some_and(is_spelled_with)),
        _ if is_spelled_with(c) => true,
        _ => match c.general_category() {
            GeneralCategory::OtherSymbol => return Role::Word,
            category => category == GeneralCategory::CurrencySymbol,
        },
    };
    if is_in_word { Role::InWord } else { Role::Separator }
}

/// Letters, their marks, digits, and characters that are too new to have a category here.
fn is_spelled_with(c: char) -> bool {
    use GeneralCategoryGroup::{Punctuation, Separator, Symbol};
    match c.is_ascii() {
        true => c.is_ascii_alphanumeric(),
        false => !matches!(c.general_category_group(), Punctuation | Separator | Symbol),
    }
}
