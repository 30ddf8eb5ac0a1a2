//! Prints JSON rows as an aligned table, so that text and JSON cannot differ.

use std::io::{self, Write};

use serde_json::{Map, Value};

use crate::types::printable;

/// One row. Its keys are the columns.
pub type Row = Map<String, Value>;

/// A longer cell, such as a list of many sources, pushes only its own row out of line.
const WIDEST: usize = 32;

/// Numbers are aligned right. A column that no row fills is left out, and one that holds rows of its own
/// follows as a table.
pub fn write(out: &mut impl Write, rows: &[Row]) -> io::Result<()> {
    let Some(first) = rows.first() else { return Ok(()) };
    let mut lines = vec![String::new(); rows.len() + 1];
    let mut inner = Vec::new();
    for key in first.keys() {
        let values = || rows.iter().map(|row| row.get(key).unwrap_or(&Value::Null));
        if values().all(Value::is_null) {
            continue;
        }
        let own_rows = values().filter_map(Value::as_array).flatten().filter_map(Value::as_object);
        let own_rows: Vec<_> = own_rows.cloned().collect();
        if !own_rows.is_empty() {
            inner.push(own_rows);
            continue;
        }
        let cells: Vec<_> = [key.to_uppercase()].into_iter().chain(values().map(cell)).collect();
        let widths = cells.iter().map(|cell| cell.chars().count());
        let width = widths.filter(|width| *width <= WIDEST).max().unwrap_or(0);
        let is_numeric = values().any(Value::is_number);
        for (line, cell) in lines.iter_mut().zip(cells) {
            *line +=
                &if is_numeric { format!("{cell:>width$}  ") } else { format!("{cell:width$}  ") };
        }
    }
    lines.iter().try_for_each(|line| writeln!(out, "{}", line.trim_end()))?;
    inner.iter().try_for_each(|rows| writeln!(out).and_then(|()| write(out, rows)))
}

/// A value as text.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.into(),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        Value::String(text) => printable(text),
        other => other.to_string(),
    }
}
