//! What the fuzzer and the seeded tests both run.
//!
//! Each `check` takes any bytes, panics if a property fails, and returns how much of the input got
//! past validation, so that a test can tell a harness that no longer reaches the logic.

pub mod discovery;
pub mod files;
pub mod frames;
mod link;
pub mod mesh;
mod messages;
mod outside;
pub mod router;
pub mod wire;

/// The input, read as a series of choices. Past its end, every choice is the first.
pub struct Choices<'a>(pub &'a [u8]);

impl<'a> Choices<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn word(&mut self) -> u16 {
        u16::from_be_bytes([self.byte(), self.byte()])
    }

    pub fn flag(&mut self) -> bool {
        self.byte() & 1 == 1
    }

    pub fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[usize::from(self.byte()) % options.len()].clone()
    }

    /// From `least` to `least + 3` items.
    pub fn list<T>(&mut self, least: u8, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..least + self.byte() % 4).map(|_| item(self)).collect()
    }

    /// One time in four, overwrites a few of `bytes`.
    pub fn damage(&mut self, bytes: &mut [u8]) {
        if self.byte() % 4 == 3 && !bytes.is_empty() {
            self.list(1, |input| bytes[usize::from(input.byte()) % bytes.len()] = input.byte());
        }
    }
}
