//! `numasort-lab` as a library, to study a splitter of your own beside the built-in ones. Needs the `lab` feature.
//!
//! `examples/splitter.rs` is a whole program that does so.

mod burstsort;
mod command;
mod describe;
mod dictionaries;
mod files;
mod findings;
mod generate;
mod insertion;
mod machine;
mod plot;
mod report;
mod results;
mod shapes;
mod splitters;
mod study;
mod sweep;

use std::process::ExitCode;
use std::sync::Arc;

use crate::Split;
use splitters::NamedSplitters;

/// The `numasort-lab` command. Unlike the rest of this crate, it reads the process's arguments and prints.
#[derive(Default)]
#[must_use]
pub struct Lab {
    splitters: NamedSplitters,
}

impl Lab {
    /// The command as it is installed.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a splitter to those that `study` compares. `name` is a letter, then letters, digits, `-` and `_`.
    pub fn splitter(mut self, name: &'static str, splitter: impl Split + 'static) -> Self {
        self.splitters.custom.push((name, Arc::new(splitter)));
        self
    }

    /// Runs the command.
    pub fn main(self) -> ExitCode {
        command::main(&self.splitters)
    }
}

impl std::fmt::Debug for Lab {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Lab").field("splitters", &self.splitters.names()).finish()
    }
}
