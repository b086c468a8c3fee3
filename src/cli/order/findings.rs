//! What framing notices in the keys of `--by`, besides their order.

/// How many records had what, for one key.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    /// Cells that were read as the number or date that they should be.
    pub read: u64,
    /// Cells that should be a number or date, and are none.
    pub odd: u64,
    /// JSON lines that have the key's path, even if its value is null.
    pub present: u64,
}

impl Counts {
    pub fn add(&mut self, more: Self) {
        self.read += more.read;
        self.odd += more.odd;
        self.present += more.present;
    }

    /// Adds `more` to `totals`, key by key.
    pub fn add_all(totals: &mut Vec<Self>, more: &[Self]) {
        totals.resize(totals.len().max(more.len()), Self::default());
        totals.iter_mut().zip(more).for_each(|(total, &more)| total.add(more));
    }
}

#[derive(Clone)]
pub(crate) struct OddCell {
    /// Where its record starts in the text that was framed.
    pub start: usize,
    /// The key's position among the order's keys.
    pub key: usize,
    /// The cell, as a message shows it.
    pub shown: String,
}

/// The findings of one call to frame records.
#[derive(Default)]
pub(crate) struct Findings {
    /// For each key.
    pub counts: Vec<Counts>,
    pub first_odd: Option<OddCell>,
    /// See [`Pass::Guessed`](super::members::Pass::Guessed).
    pub has_wrong_guess: bool,
}
