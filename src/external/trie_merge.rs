//! Merges any number of Patricia tries that stream by in pre-order, into one.
//!
//! Each input holds the path to its current node, of which some prefix is known to lie on the
//! merged trie's current path. The inputs that match deepest, and of those the ones with the least
//! next byte, share the next edge; it runs as far as their labels agree. So the bytes of a shared
//! prefix are compared once.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::cursor::Cursor;
use super::row::Row;
use super::run::{RunReader, RunWriter};
use crate::Result;
use crate::keys::simd::{Portable, Simd};

/// An input's matched depth, its next byte (none at its node), and its number. The greatest is next.
type Waiting = (usize, Reverse<Option<u8>>, Reverse<usize>);

pub(super) struct TrieMerge {
    inputs: Vec<RunReader>,
    waiting: BinaryHeap<Waiting>,
    /// The input whose node was handed out last.
    current: Option<usize>,
    sharing: Vec<usize>,
}

enum Event {
    /// The merged trie gets an edge between these depths, along this input's path.
    Edge(usize, usize, usize),
    /// This input's row is at the end of the current path.
    Row(usize),
}

impl TrieMerge {
    pub fn new(inputs: Vec<RunReader>) -> Result<Self> {
        let mut merge = Self { inputs, waiting: BinaryHeap::new(), current: None, sharing: Vec::new() };
        (0..merge.inputs.len()).try_for_each(|input| merge.next_node(input))?;
        Ok(merge)
    }

    fn wait(&mut self, input: usize, depth: usize) {
        self.waiting.push((
            depth,
            Reverse(self.inputs[input].row().key().get(depth).copied()),
            Reverse(input),
        ));
    }

    fn next_node(&mut self, input: usize) -> Result<()> {
        if self.inputs[input].advance()? {
            self.wait(input, self.inputs[input].lcp());
        }
        Ok(())
    }

    fn next_event(&mut self) -> Result<Option<Event>> {
        loop {
            self.current.take().map_or(Ok(()), |input| self.next_node(input))?;
            let Some((depth, byte, Reverse(first))) = self.waiting.pop() else { return Ok(None) };
            if byte.0.is_none() {
                self.current = Some(first);
                if self.inputs[first].row().count > 0 {
                    return Ok(Some(Event::Row(first)));
                }
                continue;
            }
            let mut label = &self.inputs[first].row().key()[depth..];
            self.sharing.push(first);
            while let Some(&(_, _, Reverse(other))) =
                self.waiting.peek().filter(|other| (other.0, other.1) == (depth, byte))
            {
                label = &label[..Portable.compare(label, &self.inputs[other].row().key()[depth..]).0];
                self.sharing.push(other);
                self.waiting.pop();
            }
            let end = depth + label.len();
            while let Some(input) = self.sharing.pop() {
                self.wait(input, end);
            }
            return Ok(Some(Event::Edge(depth, end, first)));
        }
    }

    /// Writes the merged trie, in pre-order.
    pub fn write_to(mut self, writer: &mut RunWriter) -> Result<()> {
        // An edge is written with its node's first row, or else when the next edge comes.
        let (mut path, mut unwritten) = (Vec::new(), None);
        while let Some(event) = self.next_event()? {
            match event {
                Event::Row(input) => {
                    writer.push(unwritten.take().unwrap_or(path.len()), self.inputs[input].row())?
                }
                Event::Edge(depth, end, input) => {
                    unwritten.replace(depth).map_or(Ok(()), |depth| {
                        writer.push(depth, Row { count: 0, ..Row::bare(&path, path.len()) })
                    })?;
                    path.truncate(depth);
                    path.extend_from_slice(&self.inputs[input].row().key()[depth..end]);
                }
            }
        }
        Ok(())
    }
}

impl Cursor for TrieMerge {
    fn advance(&mut self) -> Result<bool> {
        loop {
            match self.next_event()? {
                Some(Event::Edge(..)) => {}
                event => return Ok(event.is_some()),
            }
        }
    }

    fn row(&self) -> Row<'_> {
        self.inputs[self.current.expect("a current row")].row()
    }
}
