//! How a line divides into the fields that keys are taken from.

use std::sync::Arc;

use crate::cli::csv::dialect::Dialect;
use crate::cli::json::search::Paths;

#[derive(Clone, Debug)]
pub(crate) enum Syntax {
    /// A field starts with its blanks.
    Blanks,
    /// This byte stands between fields.
    Separator(u8),
    /// Fields may be quoted, and keys are their values.
    Csv(Dialect),
    /// A line has a field for each path.
    Json(Arc<Paths>),
}

impl Syntax {
    /// How records are told apart, unless they are plain lines.
    pub fn dialect(&self) -> Option<Dialect> {
        match self {
            Self::Blanks | Self::Separator(_) => None,
            Self::Csv(dialect) => Some(*dialect),
            Self::Json(_) => Some(Dialect::LINES),
        }
    }

    /// What messages call a field, which is counted from 0.
    pub fn label(&self, field: usize) -> String {
        match self {
            Self::Json(paths) => format!("path '{}'", paths.all[field].text),
            _ => format!("column {}", field + 1),
        }
    }
}
