//! A userspace multicast router that speaks Core Based Trees (RFC 2189), IGMP and MLD.
//!
//! The product is the `cbtd` command. The one API for other programs is [`msnip`], with which a
//! sender learns whether anybody listens.
//!
//! The hidden modules are public only so that the command, the
//! tests and the benchmarks can reach them. They are not an API and change without notice.

#[doc(hidden)]
pub mod bench;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod dataplane;
#[doc(hidden)]
pub mod decode;
#[doc(hidden)]
pub mod diagnose;
#[doc(hidden)]
pub mod forward;
#[doc(hidden)]
pub mod lab;
pub mod msnip;
#[doc(hidden)]
pub mod protocol;
#[doc(hidden)]
pub mod sim;
#[doc(hidden)]
pub mod sys;
#[doc(hidden)]
pub mod traffic;
#[doc(hidden)]
pub mod types;
#[doc(hidden)]
pub mod wire;
