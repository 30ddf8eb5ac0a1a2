//! Prints JSON rows as an aligned table, so that text and JSON cannot differ.

use std::io::{self, Write};

use comfy_table::{CellAlignment, ColumnConstraint, Table, Width, presets};
use serde_json::{Map, Value};

use crate::types::printable;

/// One row. Its keys are the columns.
pub type Row = Map<String, Value>;

/// A longer cell, such as a list of many sources, wraps at its commas.
const MAX_COLUMN_WIDTH: u16 = 80;

/// Numbers are aligned right. A column that no row fills is left out. A column that holds nested
/// rows follows as a table of its own.
pub fn write(out: &mut impl Write, rows: &[Row]) -> io::Result<()> {
    let Some(first) = rows.first() else { return Ok(()) };
    let (mut keys, mut nested_tables) = (Vec::new(), Vec::new());
    for key in first.keys() {
        let nested = column(rows, key).filter_map(Value::as_array).flatten();
        let nested = Vec::from_iter(nested.filter_map(Value::as_object).cloned());
        if !nested.is_empty() {
            nested_tables.push(nested);
        } else if !column(rows, key).all(Value::is_null) {
            keys.push(key);
        }
    }
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_delimiter(',');
    table.set_header(keys.iter().map(|key| key.to_uppercase()));
    table.add_rows(rows.iter().map(|row| keys.iter().map(|key| field(row, key))));
    for (layout, key) in table.column_iter_mut().zip(keys) {
        let limit = ColumnConstraint::UpperBoundary(Width::Fixed(MAX_COLUMN_WIDTH));
        layout.set_padding((0, 2)).set_constraint(limit);
        if column(rows, key).any(Value::is_number) {
            layout.set_cell_alignment(CellAlignment::Right);
        }
    }
    writeln!(out, "{}", table.trim_fmt())?;
    nested_tables.iter().try_for_each(|rows| writeln!(out).and_then(|()| write(out, rows)))
}

fn column<'a>(rows: &'a [Row], key: &'a str) -> impl Iterator<Item = &'a Value> {
    rows.iter().filter_map(move |row| row.get(key))
}

/// The text of a row's value under `key`.
pub fn field(row: &Row, key: &str) -> String {
    row.get(key).map_or("-".into(), cell)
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
