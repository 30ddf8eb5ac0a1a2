//! The encryption of a session's datagrams, with the two keys that its handshake has made.

use ring::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

use super::key::Key;

/// The length of the tag that follows the ciphertext.
pub const TAG: usize = 16;

/// A session uses the lesser of the algorithms that its two routers offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Algorithm {
    ChaChaPoly = 0,
    AesGcm = 1,
}

impl Algorithm {
    /// What this machine offers. Without the CPU's help, AES is the slower of the two.
    pub fn fastest() -> Self {
        std::cfg_select! {
            target_arch = "x86_64" => {
                let has_aes = is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
            }
            target_arch = "aarch64" => {
                let has_aes = std::arch::is_aarch64_feature_detected!("aes");
            }
            _ => {
                let has_aes = false;
            }
        }
        if has_aes { Self::AesGcm } else { Self::ChaChaPoly }
    }

    /// The algorithm of a session whose other router has offered this byte.
    pub fn agree(self, offered: u8) -> Self {
        self.min(if offered == 0 { Self::ChaChaPoly } else { Self::AesGcm })
    }
}

pub struct Cipher {
    /// The pre-shared key of the handshake.
    pub key: Key,
    sending: LessSafeKey,
    receiving: LessSafeKey,
}

fn nonce(number: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&number.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl Cipher {
    /// Takes the keys for sending and for receiving, in that order.
    pub fn new(key: Key, algorithm: Algorithm, keys: [[u8; 32]; 2]) -> Self {
        let algorithm = match algorithm {
            Algorithm::ChaChaPoly => &CHACHA20_POLY1305,
            Algorithm::AesGcm => &AES_256_GCM,
        };
        let expand =
            |bytes: [u8; 32]| UnboundKey::new(algorithm, &bytes).expect("both take 32 bytes");
        let [sending, receiving] = keys.map(expand).map(LessSafeKey::new);
        Self { key, sending, receiving }
    }

    /// Encrypts `bytes` from `start` on, and appends the tag. No `number` may be used twice.
    #[inline]
    pub fn seal(&self, number: u64, bytes: &mut Vec<u8>, start: usize) {
        let tag = self.sending.seal_in_place_separate_tag(
            nonce(number),
            Aad::empty(),
            &mut bytes[start..],
        );
        bytes.extend_from_slice(tag.expect("a datagram is short enough").as_ref());
    }

    /// Decrypts a ciphertext with its tag, if that is authentic.
    #[inline]
    pub fn open<'a>(&self, number: u64, bytes: &'a mut [u8]) -> Option<&'a [u8]> {
        Some(self.receiving.open_in_place(nonce(number), Aad::empty(), bytes).ok()?)
    }
}
