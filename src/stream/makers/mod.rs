//! The strategies that make runs longer than a load, by holding the rows themselves.

mod maker;
mod pattrie;
mod replacement;
mod row_trie;

pub(super) use maker::RunMaker;
pub(super) use pattrie::PatTrie;
pub(super) use replacement::ReplacementSelection;
