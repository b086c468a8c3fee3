//! The orderings of `sort`, as byte strings: a line's keys are encoded so that the wanted order is the order of the
//! bytes.
//!
//! No key's encoding is a prefix of another's. So keys can follow one another, and inverting a key's bytes reverses its
//! order. The whole line comes last, as the *last resort*: it decides between equal keys.
//!
//! To *frame* a line is to write its encoded keys and then the line. `framing` does so for a batch of lines at a time.
//! It finds their `fields`, or for JSON their `members`, and has a `column` for each `key`, which `encode`s it.

pub(crate) mod collation;
mod column;
pub(crate) mod debug;
pub(crate) mod encode;
mod fields;
pub(crate) mod findings;
pub(crate) mod framing;
mod general;
pub(crate) mod key;
pub(crate) mod locale;
pub(crate) mod members;
pub(crate) mod number;
pub(crate) mod scan;
pub(crate) mod syntax;
mod version;
