//! Finds the raw values that some paths lead to in a line.

use std::borrow::Cow;
use std::fmt;

use memchr::memmem::Finder;
use serde::de::{Deserialize, Deserializer as _, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Deserializer;
use serde_json::value::RawValue;

use super::path::{KeyPath, PathStep};

/// A string's bytes after unescaping. Half of a surrogate pair takes the three bytes that its number would.
pub(super) struct Unescaped<'t>(pub Cow<'t, [u8]>);

impl<'t> Deserialize<'t> for Unescaped<'t> {
    fn deserialize<D: serde::Deserializer<'t>>(from: D) -> Result<Self, D::Error> {
        struct StringBytes;
        impl<'t> Visitor<'t> for StringBytes {
            type Value = Unescaped<'t>;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("a string")
            }

            fn visit_borrowed_bytes<E>(self, bytes: &'t [u8]) -> Result<Self::Value, E> {
                Ok(Unescaped(bytes.into()))
            }

            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Self::Value, E> {
                Ok(Unescaped(bytes.to_vec().into()))
            }
        }
        from.deserialize_bytes(StringBytes)
    }
}

/// Calls `take` with the name and the raw value of each member of a raw object, or with each element of an array.
pub(super) fn each_child<'t>(raw: &'t [u8], take: impl FnMut(Child<'t>, &'t [u8])) -> serde_json::Result<()> {
    visit(raw, Children { is_wanted: |_: &Child<'_>| true, take })
}

pub(super) enum Child<'t> {
    Member(Cow<'t, [u8]>),
    Element(usize),
}

/// Hands the wanted children of an object or an array to `take`, and skips the others.
struct Children<W, T> {
    is_wanted: W,
    take: T,
}

impl<'t, W: Fn(&Child<'t>) -> bool, T: FnMut(Child<'t>, &'t [u8])> Visitor<'t> for Children<W, T> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'t>>(mut self, mut members: A) -> Result<(), A::Error> {
        while let Some(Unescaped(name)) = members.next_key()? {
            // The parser refuses control characters only in strings that it skips. A name that was unescaped may
            // rightly hold them, so only borrowed names are checked.
            if matches!(name, Cow::Borrowed(raw) if raw.iter().any(|&byte| byte < b' ')) {
                return Err(serde::de::Error::custom("control character in a name"));
            }
            let child = Child::Member(name);
            if (self.is_wanted)(&child) {
                (self.take)(child, members.next_value::<&RawValue>()?.get().as_bytes());
            } else {
                members.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'t>>(mut self, mut elements: A) -> Result<(), A::Error> {
        for child in (0..).map(Child::Element) {
            if (self.is_wanted)(&child) {
                let Some(raw) = elements.next_element::<&RawValue>()? else { break };
                (self.take)(child, raw.get().as_bytes());
            } else if elements.next_element::<IgnoredAny>()?.is_none() {
                break;
            }
        }
        Ok(())
    }
}

/// Parses all of `text`, which has no spaces at its start. The `visitor` sees it if it is an object or an array.
fn visit<'t>(text: &'t [u8], visitor: impl Visitor<'t, Value = ()>) -> serde_json::Result<()> {
    let mut parser = Deserializer::from_slice(text);
    match text.first() {
        Some(b'{') => parser.deserialize_map(visitor)?,
        Some(b'[') => parser.deserialize_seq(visitor)?,
        _ => _ = IgnoredAny::deserialize(&mut parser)?,
    }
    parser.end()
}

impl PathStep {
    #[inline]
    fn leads_to(&self, child: &Child<'_>) -> bool {
        match child {
            Child::Member(name) => self.name.as_deref() == Some(name),
            Child::Element(index) => self.index == Some(*index),
        }
    }
}

/// The paths that share their first steps.
#[derive(Debug, Default)]
struct PathNode {
    /// The numbers of all paths that come through this node.
    paths: Vec<usize>,
    /// The numbers of the paths that end here.
    ending: Vec<usize>,
    children: Vec<(PathStep, PathNode)>,
}

impl PathNode {
    fn add(&mut self, number: usize, steps: &[PathStep]) {
        self.paths.push(number);
        let Some((step, rest)) = steps.split_first() else { return self.ending.push(number) };
        let known = self.children.iter().position(|(own, _)| own == step);
        if known.is_none() {
            self.children.push((step.clone(), Self::default()));
        }
        let index = known.unwrap_or(self.children.len() - 1);
        self.children[index].1.add(number, rest);
    }

    fn find<'t>(&self, value: &'t [u8], is_checked: bool, found: &mut [&'t [u8]]) -> serde_json::Result<()> {
        // Of members with the same name, the last counts.
        self.paths.iter().for_each(|&path| found[path] = &[]);
        self.ending.iter().for_each(|&path| found[path] = value);
        if is_checked && self.children.is_empty() {
            return Ok(());
        }
        let mut inner = Ok(());
        let is_wanted = |child: &Child<'_>| self.children.iter().any(|(step, _)| step.leads_to(child));
        let take = |child: Child<'t>, raw| {
            for (_, node) in self.children.iter().filter(|(step, _)| step.leads_to(&child)) {
                node.find(raw, true, found).unwrap_or_else(|error| inner = Err(error));
            }
        };
        visit(value, Children { is_wanted, take }).and(inner)
    }
}

/// The paths of all keys.
#[derive(Debug)]
pub(crate) struct Paths {
    pub all: Vec<KeyPath>,
    root: PathNode,
    /// For each path, its last name in quotes.
    last_names: Vec<Finder<'static>>,
}

fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}

/// `text` without the spaces of JSON around it.
pub(crate) fn trim(text: &[u8]) -> &[u8] {
    let text = &text[text.iter().take_while(|byte| is_space(byte)).count()..];
    &text[..text.len() - text.iter().rev().take_while(|byte| is_space(byte)).count()]
}

impl Paths {
    pub fn new(all: Vec<KeyPath>) -> Self {
        let mut root = PathNode::default();
        all.iter().enumerate().for_each(|(number, path)| root.add(number, &path.steps));
        let last_name = |path: &KeyPath| {
            let name = path.steps.last().and_then(|step| step.name.as_deref()).unwrap_or_default();
            Finder::new(&[b"\"", name, b"\""].concat()).into_owned()
        };
        Self { last_names: all.iter().map(last_name).collect(), all, root }
    }

    /// Sets `found` to each path's raw value in `line`, or to nothing. A blank line has none.
    pub fn find<'t>(&self, line: &'t [u8], found: &mut [&'t [u8]]) -> Result<(), String> {
        let value = trim(line);
        if value.is_empty() {
            found.fill(&[]);
            return Ok(());
        }
        self.root.find(value, false, found).map_err(|error| {
            let message = error.to_string();
            let (cause, _) = message.rsplit_once(" at line ").unwrap_or((&message, ""));
            let byte = value.as_ptr().addr() - line.as_ptr().addr() + error.column();
            match error.is_eof() {
                true => "it is not JSON: it ends inside a value".into(),
                false => format!("it is not JSON: {cause} at byte {byte}"),
            }
        })
    }

    /// What follows the first occurrence in `line` of the last name of path `number`, if that is no array or object.
    /// This is many times faster than parsing, and mostly the path's value.
    #[inline]
    pub fn guess<'t>(&self, number: usize, line: &'t [u8]) -> &'t [u8] {
        let name = &self.last_names[number];
        let Some(at) = name.find(line) else { return &[] };
        let ([b':', b' ', rest @ ..] | [b':', rest @ ..]) = &line[at + name.needle().len()..] else {
            return &[];
        };
        let end = match rest {
            [b'"', inside @ ..] => {
                let is_closing = |&at: &usize| at == 0 || inside[at - 1] != b'\\';
                memchr::memchr_iter(b'"', inside).find(is_closing).map(|at| at + 2)
            }
            _ => rest.iter().position(|byte| matches!(byte, b',' | b'}')),
        };
        &rest[..end.unwrap_or(0)]
    }
}
