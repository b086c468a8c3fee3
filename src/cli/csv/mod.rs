//! CSV, as in RFC 4180 and as spreadsheets write it.
//!
//! A *record* is a line, or several if a quoted field holds line ends. A *cell* is a field as it is written, and
//! its *value* is that without the quoting. A quote opens a field only as the field's first byte.

pub(crate) mod cells;
pub(crate) mod date;
pub(crate) mod format;
pub(crate) mod forms;
pub(crate) mod number;
pub(crate) mod quotes;
pub(crate) mod sheet;
pub(crate) mod split;
