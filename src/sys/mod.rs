//! The Linux system layer, and the only place where `unsafe` is allowed.

#![allow(unsafe_code)]

pub mod io;
pub mod joins;
pub mod loopback;
pub mod mount;
pub mod namespace;
pub mod netlink;
pub mod offload;
pub mod process;
pub mod terminal;
