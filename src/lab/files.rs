//! The files in which a study leaves its results.

use std::path::Path;

use super::report;
use super::results::Results;
use crate::{Error, Result};

pub(super) fn write(results: &Results, folder: &Path) -> Result<()> {
    let json = serde_json::to_value(results).map_err(|error| Error::Input(error.to_string()))?;
    for (file, text) in [
        ("results.json", format!("{json:#}\n")),
        ("results.csv", csv(&json, &["runs", "external"])),
        ("merges.csv", csv(&json, &["merges"])),
        ("report.html", report::html(results)?),
    ] {
        std::fs::write(folder.join(file), text).map_err(Error::file("write", folder.join(file)))?;
    }
    Ok(())
}

/// A table with a row for each entry of the `lists` of those names. No cell holds free text, so none needs quotes.
fn csv(results: &serde_json::Value, lists: &[&str]) -> String {
    let rows: Vec<_> = lists
        .iter()
        .filter_map(|kind| results[kind].as_array())
        .flatten()
        .filter_map(|row| row.as_object())
        .collect();
    let mut columns: Vec<&str> = Vec::new();
    for (column, value) in rows.iter().copied().flatten() {
        if !value.is_object() && !columns.contains(&column.as_str()) {
            columns.push(column);
        }
    }
    let cell = |value: &serde_json::Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    let lines = rows.iter().map(|row| {
        columns
            .iter()
            .map(|&column| row.get(column).map(cell).unwrap_or_default())
            .collect::<Vec<_>>()
            .join(",")
    });
    [columns.join(",")].into_iter().chain(lines).map(|line| line + "\n").collect()
}
