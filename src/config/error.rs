//! Errors in YAML files, with the line, column and key at fault.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use crate::types::printable;

/// A fault in a YAML file, shown as `file:line:column: key: problem`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    file: Option<PathBuf>,
    position: Option<(usize, usize)>,
    message: String,
}

impl Error {
    pub(super) fn whole_file(message: String) -> Self {
        Self { file: None, position: None, message }
    }

    /// The parser's error, with a suggestion for a misspelt key.
    pub fn from_yaml(error: serde_yaml::Error) -> Self {
        let position = error.location().map(|place| (place.line(), place.column()));
        let mut message =
            error.to_string().replace("field `", "key `").replace("variant `", "value `");
        if let Some((line, column)) = position {
            message = message.replacen(&format!(" at line {line} column {column}"), "", 1);
        }
        if message.contains("character that cannot start any token") {
            message.push_str(" (YAML is indented with blanks, not tabs)");
        }
        if message.contains("while scanning an alias") || message.contains("unknown anchor") {
            message.push_str(" (a glob that starts with * needs quotes)");
        }
        Self { file: None, position, message: suggest(message) }
    }

    /// A fault of the value at `key`, whose parts are joined by dots.
    pub(super) fn at_key(text: &str, key: &str, problem: String) -> Self {
        let parts: Vec<_> = key.split('.').collect();
        let position = position_of(text, &parts);
        Self { file: None, position, message: format!("{}: {problem}", format_key_path(&parts)) }
    }

    /// Names the file.
    pub fn in_file(self, path: &Path) -> Self {
        Self { file: Some(path.to_owned()), ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = self.file.iter().map(|file| file.display().to_string());
        let position = self.position.map(|(line, column)| format!("{line}:{column}"));
        let place = file.chain(position).collect::<Vec<_>>().join(":");
        let separator = if place.is_empty() { "" } else { ": " };
        // The message quotes the file, which must not drive the terminal.
        f.write_str(&printable(&format!("{place}{separator}{}", self.message)))
    }
}

impl std::error::Error for Error {}

/// The line and column of the value at this path of keys and list indices. An absent key gives the
/// position of its nearest ancestor.
pub fn position_of(text: &str, parts: &[&str]) -> Option<(usize, usize)> {
    let found = Find { parts, is_top: true }.deserialize(serde_yaml::Deserializer::from_str(text));
    found.err()?.location().map(|place| (place.line(), place.column()))
}

/// Keys and list indices as users see them, such as `interfaces[0].name`.
pub fn format_key_path(parts: &[&str]) -> String {
    let segments = parts.iter().enumerate().map(|(depth, part)| match part.parse::<usize>() {
        Ok(index) => format!("[{index}]"),
        Err(_) if depth == 0 => part.to_string(),
        Err(_) => format!(".{part}"),
    });
    segments.collect()
}

/// Turns "unknown key `x`, expected one of `a`, `b`" into a question, if one of them is close.
pub fn suggest(message: String) -> String {
    let Some((head, choices)) = message.split_once("`, expected ") else { return message };
    let Some((_, written)) = head.rsplit_once('`') else { return message };
    let written = written.to_lowercase().replace('-', "_");
    let scored =
        choices.split('`').skip(1).step_by(2).map(|key| (strsim::jaro(&written, key), key));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, key)) if score > 0.8 => format!("{head}`; did you mean `{key}`?"),
        _ => message,
    }
}

/// Walks to a key and fails there, since the parser reports a position only in an error.
struct Find<'a> {
    parts: &'a [&'a str],
    is_top: bool,
}

impl Find<'_> {
    /// Ends the walk where the next key is absent.
    fn stop<E: de::Error>(&self) -> Result<(), E> {
        if self.is_top { Ok(()) } else { Err(E::custom("here")) }
    }
}

impl<'de> DeserializeSeed<'de> for Find<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

/// A scalar ends the walk with the error of the trait's default methods.
impl<'de> Visitor<'de> for Find<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("nothing")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let (wanted, rest) = self.parts.split_first().ok_or_else(|| de::Error::custom("here"))?;
        while let Some(key) = map.next_key::<String>()? {
            if key == *wanted {
                map.next_value_seed(Find { parts: rest, is_top: false })?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        self.stop()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let (wanted, rest) = self.parts.split_first().ok_or_else(|| de::Error::custom("here"))?;
        for _ in 0..wanted.parse().unwrap_or(0) {
            items.next_element::<IgnoredAny>()?;
        }
        items.next_element_seed(Find { parts: rest, is_top: false })?;
        while items.next_element::<IgnoredAny>()?.is_some() {}
        self.stop()
    }
}
