//! The orderings of `sort`, as byte strings: a line's keys are encoded so that the wanted order is
//! the order of the bytes.
//!
//! No key's encoding is a prefix of another's. So keys can follow one another, and inverting a
//! key's bytes reverses its order. The whole line comes last, as the last resort.

mod column;
mod encode;
mod fields;
mod framing;
mod general;
mod key;
mod number;
mod scan;
mod version;

pub(crate) use framing::Order;
pub(crate) use key::{Key, Modifiers};
