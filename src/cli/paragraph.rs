//! Prints text beside a label, within 80 columns.

use std::io::{self, Write};

use textwrap::{Options, WordSplitter};

use crate::types::printable;

/// Wraps `text` beside its label. Lines break only at blanks, so names and options stay whole.
pub fn paragraph(out: &mut impl Write, label: &str, text: &str) -> io::Result<()> {
    let (label, margin) = (format!("{label:8} "), " ".repeat(9));
    let options = Options::new(80).initial_indent(&label).subsequent_indent(&margin);
    let options = options.break_words(false).word_splitter(WordSplitter::NoHyphenation);
    writeln!(out, "{}", textwrap::fill(&printable(text), options))
}
