//! The secret that all routers of a mesh share.

use std::fmt;

use hex::FromHex;

/// 32 random bytes. Only [`reveal`](Self::reveal) shows them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(pub(super) [u8; 32]);

impl Key {
    /// A key of these bytes, which must be random.
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The 64 hexadecimal digits of a key file's line.
    pub fn reveal(&self) -> String {
        hex::encode(self.0)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key")
    }
}

/// The keys that are valid: one, or two during a change. A mesh in plaintext has none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keys(Vec<Key>);

impl Keys {
    /// Parses a key file. An error never quotes the file, which is secret.
    pub fn parse(text: &str) -> Result<Self, String> {
        // Files that were joined with `cat` have a byte-order mark each.
        let lines = (1..).zip(text.lines().map(|line| line.trim_start_matches('\u{feff}').trim()));
        let lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        let keys = lines.map(|(number, line)| {
            let key = FromHex::from_hex(line).map(Key);
            key.map_err(|_| format!("line {number} is not 64 hexadecimal digits"))
        });
        match keys.collect::<Result<Vec<_>, _>>()? {
            keys if (1..=2).contains(&keys.len()) => Ok(Self(keys)),
            keys => Err(format!("expected one key or two, found {}", keys.len())),
        }
    }

    /// The key for this handshake attempt. Attempts alternate, since the responder may have only
    /// one.
    pub fn for_attempt(&self, attempt: u32) -> Option<Key> {
        self.0.get(attempt as usize % self.0.len().max(1)).copied()
    }

    /// Whether a session that was made with `key` may go on.
    pub fn allows(&self, key: Option<Key>) -> bool {
        key.map_or(self.0.is_empty(), |key| self.0.contains(&key))
    }

    pub(super) fn all(&self) -> &[Key] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_holds_one_key_or_two_and_no_error_or_debug_text_shows_any() {
        let line = "0123456789abcdef".repeat(4);
        let keys = Keys::parse(&format!("# new\r\n{line}\r\n\r\n{}", "F".repeat(64))).unwrap();
        assert_eq!(keys.for_attempt(0).unwrap().0[..2], [0x01, 0x23]);
        assert_eq!(keys.for_attempt(0).unwrap().reveal(), line);
        assert_eq!(keys.for_attempt(1), Some(Key([0xff; 32])));
        assert_eq!(
            Keys::parse(&format!("\u{feff}{line}\n\u{feff}{}", "F".repeat(64))),
            Ok(keys.clone())
        );
        assert_eq!(format!("{keys:?}"), "Keys([Key, Key])");
        for bad in ["".into(), line[1..].into(), format!("{line}0"), format!("{line}\n").repeat(3)]
        {
            assert!(!Keys::parse(&bad).unwrap_err().contains("456789"));
        }
    }
}
