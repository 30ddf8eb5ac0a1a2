//! Reads a YAML file as editors save it, and refuses one that would take long to parse.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

const MAX_BYTES: usize = 4 << 20;
/// How many values a file may have once its aliases are expanded.
const MAX_VALUES: usize = 1_000_000;
/// How deep `[` and `{` may nest. The parser's time grows with the square of the depth.
const MAX_DEPTH: usize = 200;
/// The parser's time also grows with the square of the number of `%` directives.
const MAX_DIRECTIVES: usize = 200;

/// How many entries all lists under keys of this name may have together. The limit bounds
/// validation, which compares entries with each other.
fn max_entries(key: &str) -> usize {
    match key {
        "border" => 64,
        "ssm_ranges" => 1000,
        "interfaces" => 5000,
        "static_groups" => 250_000,
        _ => 20_000,
    }
}

/// Reads a file of UTF-8, or of UTF-16 with a byte order mark.
pub fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read the file: {error}"))?;
    if bytes.len() > MAX_BYTES {
        return Err(format!("the file is larger than {} MiB", MAX_BYTES >> 20));
    }
    decode(bytes)
}

/// Decodes UTF-8, or the encoding that a byte order mark names. Refuses a line that is damaged.
pub fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    for (number, line) in (1..).zip(text.lines()) {
        if line.contains('\0') || is_malformed && line.contains(char::REPLACEMENT_CHARACTER) {
            let encoding = encoding.name();
            return Err(format!("line {number} is not valid {encoding}; save the file as UTF-8"));
        } else if let Some(damage) = paste_damage(line) {
            return Err(format!("line {number} {damage}"));
        }
    }
    Ok(text.into_owned())
}

/// Finds damage from web pages and word processors, most of which YAML would accept as a value.
fn paste_damage(line: &str) -> Option<&'static str> {
    let code = line.split('#').next().unwrap_or_default();
    let starts_a_value = |marks: &[char]| {
        let mut is_at_start = true;
        code.chars().any(|c| {
            let is_match = is_at_start && marks.contains(&c);
            is_at_start = ":-,[{".contains(c) || is_at_start && c.is_whitespace();
            is_match
        })
    };
    if code.starts_with("```") {
        Some("is a Markdown fence; delete it")
    } else if starts_a_value(&['\u{a0}', '\u{202f}', '\u{3000}', '\u{200b}']) {
        Some("has a no-break or other special space; type a plain blank in its place")
    } else if starts_a_value(&['“', '”', '„', '‘', '’', '«']) {
        Some("has typographic quotes; type plain ones in their place")
    } else {
        None
    }
}

/// How deep brackets nest. A bracket in a comment or in quotes closes no bracket outside.
fn bracket_depth(text: &str) -> usize {
    let (mut depth, mut deepest, mut previous) = (0_usize, 0, b' ');
    // The byte that ends the present comment or quote, and the depth where that began.
    let mut enclosure: Option<(u8, usize)> = None;
    for byte in text.bytes() {
        let starts_a_word = previous.is_ascii_whitespace() || b"[{,:'".contains(&previous);
        match (byte, enclosure) {
            (b'[' | b'{', _) => depth += 1,
            (b']' | b'}', _) if depth > enclosure.map_or(0, |(_, floor)| floor) => depth -= 1,
            (b'#', None) if starts_a_word => enclosure = Some((b'\n', depth)),
            (b'"' | b'\'', None) if starts_a_word => enclosure = Some((byte, depth)),
            (b'"', Some(_)) if previous == b'\\' => {}
            (b'\r', Some((b'\n', _))) => enclosure = None,
            (_, Some((end, _))) if byte == end => enclosure = None,
            _ => {}
        }
        (deepest, previous) = (deepest.max(depth), byte);
    }
    deepest
}

/// Refuses text that nests too deep, whose aliases multiply it, or whose lists are too long. Other
/// faults are left to the schema. Returns the top-level keys.
pub fn check_size(text: &str) -> Result<BTreeSet<String>, String> {
    if bracket_depth(text) > MAX_DEPTH {
        return Err(format!("brackets nest more than {MAX_DEPTH} deep"));
    } else if text.split(['\n', '\r']).filter(|line| line.starts_with('%')).count() > MAX_DIRECTIVES
    {
        return Err(format!("more than {MAX_DIRECTIVES} lines are `%` directives"));
    }
    let mut totals = Totals::default();
    let counter = Counter { totals: &mut totals, place: Place::Top };
    let outcome = counter.deserialize(serde_yaml::Deserializer::from_str(text));
    if totals.values > MAX_VALUES || outcome.is_err_and(|e| e.to_string().contains("repetition")) {
        return Err("the file is too long, or its aliases expand to too many values".to_owned());
    }
    match totals.entries.iter().find(|(key, count)| **count > max_entries(key)) {
        Some((key, count)) => Err(format!(
            "`{}` has {count} entries in all; expected at most {}",
            key.escape_debug(),
            max_entries(key)
        )),
        None => Ok(totals.top_keys),
    }
}

#[derive(Default)]
struct Totals {
    /// A long string counts as several values.
    values: usize,
    /// The entries of lists, by the name of their key.
    entries: BTreeMap<String, usize>,
    top_keys: BTreeSet<String>,
}

/// Where a value stands in the document.
#[derive(Clone, Copy, PartialEq)]
enum Place<'a> {
    Top,
    Key,
    Under(&'a str),
    InList,
}

/// Counts a value and everything nested in it. Yields the text if the value is a key.
struct Counter<'a> {
    totals: &'a mut Totals,
    place: Place<'a>,
}

impl Counter<'_> {
    fn at<'a>(&'a mut self, place: Place<'a>) -> Counter<'a> {
        Counter { totals: self.totals, place }
    }
}

impl<'de> DeserializeSeed<'de> for Counter<'_> {
    type Value = String;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<String, D::Error> {
        self.totals.values += 1;
        if self.totals.values > MAX_VALUES {
            return Err(de::Error::custom("too many values"));
        }
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($visit:ident($($type:ty)?),)*) => {$(
        fn $visit<E>(self $(, _: $type)?) -> Result<String, E> {
            Ok(String::new())
        }
    )*};
}

impl<'de> Visitor<'de> for Counter<'_> {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("plain YAML")
    }

    accept! {
        visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_i128(i128), visit_u128(u128),
        visit_f64(f64), visit_unit(), visit_none(),
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        self.totals.values += text.len() / 32;
        Ok(if self.place == Place::Key { text.to_owned() } else { String::new() })
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<String, A::Error> {
        let mut count = 0;
        while items.next_element_seed(self.at(Place::InList))?.is_some() {
            count += 1;
        }
        if let Place::Under(key) = self.place {
            *self.totals.entries.entry(key.to_owned()).or_default() += count;
        }
        Ok(String::new())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<String, A::Error> {
        while let Some(key) = map.next_key_seed(self.at(Place::Key))? {
            map.next_value_seed(self.at(Place::Under(&key)))?;
            if self.place == Place::Top {
                self.totals.top_keys.insert(key);
            }
        }
        Ok(String::new())
    }

    fn visit_enum<A: de::EnumAccess<'de>>(self, tagged: A) -> Result<String, A::Error> {
        let (de::IgnoredAny, value) = tagged.variant()?;
        de::VariantAccess::newtype_variant_seed(value, self)
    }
}
