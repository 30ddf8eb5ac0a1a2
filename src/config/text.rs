//! Reads a YAML file as editors save it, and refuses one that would take long to parse.

use std::cell::Cell;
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

/// The file's text. It may be UTF-8 or UTF-16, with or without a byte order mark.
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

/// The text of a file that has been read.
pub fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        let text = String::from_utf16(&units).ok().filter(|_| odd.is_empty());
        text.ok_or_else(|| "the file is not valid UTF-16; save it as UTF-8".to_owned())
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let good = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            let line = good.split(|byte| *byte == b'\n').count();
            format!("line {line} is not valid UTF-8; save the file as UTF-8")
        })?,
    };
    let text = text.trim_start_matches('\u{feff}');
    match text.lines().enumerate().find_map(|(index, line)| Some((index + 1, pasted(line)?))) {
        Some((line, fault)) => Err(format!("line {line} {fault}")),
        None => Ok(text.to_owned()),
    }
}

/// What web pages and word processors do to a line. YAML would take most of it for a value.
fn pasted(line: &str) -> Option<&'static str> {
    let code = line.split('#').next().unwrap_or_default();
    let starts_a_value = |marks: &[char]| {
        code.match_indices(marks).any(|(at, _)| {
            code[..at].trim_end().chars().last().is_none_or(|last| ":-,[{".contains(last))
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

/// Refuses text that nests absurdly or whose aliases multiply it. Other faults pass.
pub fn check_size(text: &str) -> Result<(), String> {
    let mut depth = 0_usize;
    for byte in text.bytes() {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(format!("brackets nest more than {MAX_DEPTH} deep"));
        }
    }
    let seen = Cell::new(0);
    let outcome = Count(&seen).deserialize(serde_yaml::Deserializer::from_str(text));
    if seen.get() > MAX_VALUES || outcome.is_err_and(|e| e.to_string().contains("repetition")) {
        return Err("the file's aliases expand to too many values".to_owned());
    }
    Ok(())
}

/// Counts values, and a long text as several.
#[derive(Clone, Copy)]
struct Count<'a>(&'a Cell<usize>);

impl<'de> DeserializeSeed<'de> for Count<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        self.0.set(self.0.get() + 1);
        if self.0.get() > MAX_VALUES {
            return Err(de::Error::custom("too many values"));
        }
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($visit:ident($($type:ty)?),)*) => {$(
        fn $visit<E>(self $(, _: $type)?) -> Result<(), E> {
            Ok(())
        }
    )*};
}

impl<'de> Visitor<'de> for Count<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("plain YAML")
    }

    accept! {
        visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_i128(i128), visit_u128(u128),
        visit_f64(f64), visit_unit(), visit_none(),
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.0.set(self.0.get() + text.len() / 32);
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while items.next_element_seed(self)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while map.next_entry_seed(self, self)?.is_some() {}
        Ok(())
    }

    fn visit_enum<A: de::EnumAccess<'de>>(self, tagged: A) -> Result<(), A::Error> {
        let (de::IgnoredAny, value) = tagged.variant()?;
        de::VariantAccess::newtype_variant_seed(value, self)
    }
}
