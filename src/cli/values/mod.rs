//! Numbers, sizes, dates and times, as the cells of CSV files and the strings of JSON Lines have them.
//!
//! `number`, `date` and `epoch` read a single value. `forms` and `habits` decide how a column's values are to be read.

pub(crate) mod date;
pub(crate) mod epoch;
pub(crate) mod forms;
pub(crate) mod habits;
pub(crate) mod number;
