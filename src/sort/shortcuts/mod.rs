//! Inputs that need no distribution: small ones, sorted ones, and those of a handful of values.

pub(crate) mod few_values;
pub(crate) mod presorted;
pub(crate) mod small;
