//! Which keywords match a query.

mod index;
mod text;
mod trie;

pub use index::{KeywordIndex, MatchType, Matches};
pub use text::Text;
pub use trie::NodeId as KeywordId;
