//! Which keywords match a query.

mod index;
mod punctuation;
mod summary;
mod text;
mod trie;
mod variants;

pub use index::{KeywordIndex, MatchType, Matches, NameKind};
pub use summary::{KeywordSummary, SummaryKey, SummaryKeys};
pub use text::{Text, folded};
pub use trie::NodeId as KeywordId;
pub use variants::{CloseVariants, Language};
