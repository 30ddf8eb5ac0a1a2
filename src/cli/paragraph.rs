//! Prints text beside a label, within 80 columns.

use std::io::{self, Write};

use crate::types::printable;

const COLUMNS: usize = 80;
const MARGIN: usize = 9;

/// Wraps `text` beside its label.
pub fn paragraph(out: &mut impl Write, label: &str, text: &str) -> io::Result<()> {
    let mut line = format!("{label:width$}", width = MARGIN - 1);
    for word in printable(text).split(' ') {
        let used = line.chars().count();
        if used >= MARGIN && used + 1 + word.chars().count() > COLUMNS {
            writeln!(out, "{line}")?;
            line = " ".repeat(MARGIN - 1);
        }
        line += " ";
        line += word;
    }
    writeln!(out, "{line}")
}
