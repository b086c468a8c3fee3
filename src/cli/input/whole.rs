//! Lines as slices, for the commands that hand them to the library.

use std::path::PathBuf;

use super::reader::Inputs;
use super::recognise::Reading;
use crate::load::lines::{LineEnd, Lines};
use crate::stream::{Space, Text, budget};
use crate::{Result, Runtime};

/// Some loads, kept in memory.
pub(crate) struct WholeText {
    loads: Vec<(Space, Vec<Text>)>,
    terminator: u8,
}

impl WholeText {
    /// All of an input.
    pub fn read(runtime: &Runtime, path: PathBuf, reading: Reading) -> Result<Self> {
        let mut inputs = Inputs::new([path], reading, &Default::default());
        let mut loads = Vec::new();
        while !inputs.are_exhausted() {
            loads.append(
                &mut Self::next(runtime, &mut inputs, reading, budget::settle(None, runtime.threads()))?
                    .loads,
            );
        }
        Ok(Self { loads, terminator: reading.terminator })
    }

    /// The next `bytes` or so of `inputs`.
    pub fn next(runtime: &Runtime, inputs: &mut Inputs, reading: Reading, bytes: usize) -> Result<Self> {
        let mut space = Space::new(bytes)?;
        let texts = inputs.fill(&runtime.call(true)?, &mut space)?;
        Ok(Self { loads: vec![(space, texts)], terminator: reading.terminator })
    }

    pub fn lines(&self, runtime: &Runtime) -> Result<Vec<&[u8]>> {
        let texts = self.loads.iter().flat_map(|(space, texts)| {
            texts.iter().map(|text| Lines {
                text: &space[text.range.clone()],
                end: LineEnd { byte: self.terminator, crlf: text.crlf },
            })
        });
        runtime.find_lines(&texts.collect::<Vec<_>>())
    }
}
