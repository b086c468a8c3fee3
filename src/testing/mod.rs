//! All test support: the oracles, seeded inputs, the fuzzers' bodies, and the engine's own suite.

#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(test)]
pub(crate) mod inputs;
pub(crate) mod numbers;
pub(crate) mod oracle;
#[cfg(test)]
mod suite;
