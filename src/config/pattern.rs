//! The names of interfaces.

use std::fmt;
use std::str::FromStr;

/// An interface name, or a glob over names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(glob::Pattern);

impl Pattern {
    /// Takes the name of one interface, and no glob.
    pub fn parse_name(text: &str) -> Result<String, String> {
        let name = text.parse::<Self>()?.as_name().map(str::to_owned);
        name.ok_or_else(|| "expected the name of one interface".into())
    }

    /// The pattern that matches only `name`.
    pub fn literal(name: &str) -> Option<Self> {
        glob::Pattern::new(&glob::Pattern::escape(name)).ok().map(Self)
    }

    /// Whether the pattern matches this interface name.
    pub fn matches(&self, name: &str) -> bool {
        self.0.matches(name)
    }

    /// The name, unless this is a glob.
    pub fn as_name(&self) -> Option<&str> {
        Some(self.0.as_str()).filter(|text| !text.contains(['*', '?', '[']))
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_forbidden = |c: char| c.is_whitespace() || c.is_control() || c == '/';
        let pattern = glob::Pattern::new(text).ok().filter(|_| !text.is_empty());
        pattern.filter(|_| !text.contains(is_forbidden)).map(Self).ok_or_else(|| {
            format!("expected an interface name or a glob such as \"eth[1-9]*\", found {text:?}")
        })
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
