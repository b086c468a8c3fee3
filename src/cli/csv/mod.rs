//! CSV, as in RFC 4180 and as spreadsheets and databases write it.
//!
//! A *record* is a line, or several if a field holds line ends. A *cell* is a field as it is written, and its *value* is
//! that without the quoting. A quote opens a field only at the field's start.

pub(crate) mod cells;
pub(crate) mod dialect;
pub(crate) mod layout;
#[cfg(any(test, fuzzing))]
pub(crate) mod oracle;
pub(crate) mod quotes;
pub(crate) mod scan;
pub(crate) mod split;
pub(crate) mod trial;
