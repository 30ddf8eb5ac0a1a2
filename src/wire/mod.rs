//! Bytes to validated messages, and back. Nothing here does I/O.

pub mod checksum;
