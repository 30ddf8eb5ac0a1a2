//! Decides whether output may be coloured.

use std::env;
use std::io::IsTerminal;

/// Whether `stream` is a terminal, and `NO_COLOR` is unset or empty.
pub fn takes_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}
