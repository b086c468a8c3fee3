//! The splitters that a study can name: the built-in ones, and a caller's.

use std::sync::Arc;

use crate::{Control, Error, Result, Runtime, Split, Splitter};

pub(super) const AUTO: &str = "auto";
/// Every [`Splitter`] but `Auto`. A new one must be added here.
const BUILTIN: [(&str, Splitter); 5] = [
    ("binary", Splitter::Binary),
    ("classical", Splitter::Classical),
    ("lcp-level", Splitter::LcpLevel),
    ("exact", Splitter::Exact),
    ("merge-path", Splitter::MergePath),
];

#[derive(Default)]
pub(super) struct NamedSplitters {
    pub custom: Vec<(&'static str, Arc<dyn Split>)>,
}

impl NamedSplitters {
    /// All names. The last is `auto`, since a study varies its other settings with the last splitter.
    pub fn names(&self) -> Vec<&'static str> {
        let custom = self.custom.iter().map(|(name, _)| *name);
        BUILTIN.into_iter().map(|(name, _)| name).chain(custom).chain([AUTO]).collect()
    }

    /// Names go into flags, CSV cells and charts as they are, so they must be plain.
    pub fn check_names(&self) -> Result<()> {
        let names = self.names();
        for (index, name) in names.iter().enumerate() {
            let is_plain = name.starts_with(|first: char| first.is_ascii_alphabetic())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            if !is_plain || names[..index].contains(name) {
                return Err(Error::Config(format!(
                    "a splitter's name must be new, and a letter followed by letters, digits, - and _; {name:?} is not"
                )));
            }
        }
        Ok(())
    }

    /// `runtime` with the splitter of that name.
    pub fn set(&self, mut runtime: Runtime, name: &str) -> Runtime {
        let builtin = BUILTIN.iter().find(|(builtin, _)| *builtin == name);
        runtime.settings.splitter = builtin.map_or(Splitter::Auto, |&(_, splitter)| splitter);
        let custom = self.custom.iter().find(|(custom, _)| *custom == name);
        runtime.custom_splitter = custom.map(|(_, splitter)| Arc::clone(splitter));
        // Under a caller's splitter, slices are not sorted in place. Nor are they under a control, so with one the
        // built-in splitters do the same work, and the times can be compared.
        if self.custom.is_empty() { runtime } else { runtime.with_control(Control::new()) }
    }
}

#[cfg(test)]
#[test]
fn names_are_plain_and_new() {
    struct Nothing;
    impl Split for Nothing {
        fn cuts(&self, _: &crate::Runs<'_>, _: usize) -> Vec<Vec<usize>> {
            Vec::new()
        }
    }
    let is_taken = |name| NamedSplitters { custom: vec![(name, Arc::new(Nothing))] }.check_names().is_ok();
    assert!(
        is_taken("mine-2") && !["", "auto", "exact", "=1+1", "-x", "a,b", "<b>"].into_iter().any(is_taken)
    );
}
