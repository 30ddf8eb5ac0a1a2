//! The `mesh` section: the seed peers, the port and the key file.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;

use super::relay::Relayed;
use super::{Config, interface::DEFAULT_PORT, text, value};
use crate::types::{Address, Net, is_unicast};
use crate::wire::mesh::Keys;

/// How this router joins others across a network that carries only unicast.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default, expecting = "a mapping with `peers` and `key_file`")]
pub struct Mesh {
    /// Some of the other routers. The rest are learned from them.
    #[serde(deserialize_with = "value::parsed_list")]
    pub peers: Vec<Seed>,
    /// The file with the key.
    pub key_file: Option<PathBuf>,
    /// Do without a key.
    #[serde(deserialize_with = "value::flag")]
    pub plaintext: bool,
    /// The device of a VPN, by which alone the mesh's packets enter and leave. No key is needed then.
    #[serde(deserialize_with = "value::some_name")]
    pub over: Option<String>,
    /// The UDP port to listen on, and the default port of peers.
    #[serde(deserialize_with = "value::number::<_, _, 1, 65535>")]
    pub port: u16,
    /// The name under which peers show this router. By default it is the machine's name.
    pub name: Option<String>,
    /// Whether this machine's programs are served on the default route's interface.
    #[serde(deserialize_with = "value::flag")]
    pub local_apps: bool,
    /// Whether this router passes other machines' data on to its peers.
    #[serde(deserialize_with = "value::flag")]
    pub transit: bool,
    /// How long a flow may wait for a lost datagram. Zero turns repair off.
    #[serde(deserialize_with = "value::repair")]
    pub repair: Duration,
    /// What is relayed for the programs of a device that `interfaces` does not list.
    #[serde(deserialize_with = "value::joined")]
    pub relay: Relayed<IpAddr>,
    /// Groups that neither enter nor leave by the mesh.
    #[serde(deserialize_with = "value::boundary")]
    pub boundary: Vec<Net<IpAddr>>,
}

impl Default for Mesh {
    fn default() -> Self {
        let (peers, key_file, name, relay, boundary) = Default::default();
        Self {
            peers,
            key_file,
            plaintext: false,
            over: None,
            port: DEFAULT_PORT,
            name,
            local_apps: true,
            transit: true,
            repair: Duration::from_millis(250),
            relay,
            boundary,
        }
    }
}

impl<A: Address> Config<A> {
    /// The device of the VPN that the mesh runs in.
    pub fn over(&self) -> Option<&str> {
        self.mesh.as_ref()?.over.as_deref()
    }
}

impl Config<IpAddr> {
    /// Reads the mesh's key file, if there is one.
    pub fn keys(&self) -> Result<Keys, String> {
        let Some(Mesh { key_file: Some(file), .. }) = &self.mesh else {
            return Ok(Keys::default());
        };
        let parse = |text: String| {
            Keys::parse(&text).map_err(|problem| problem + "; `cbtd keygen` prints a key")
        };
        text::read(file)
            .and_then(parse)
            .map_err(|problem| format!("the key file {}: {problem}", file.display()))
    }

    /// A warning with its cure, if other users can read the mesh's key file.
    pub fn key_file_warning(&self) -> Option<String> {
        let file = self.mesh.as_ref()?.key_file.as_ref()?;
        let metadata = file.metadata().ok().filter(|metadata| metadata.is_file())?;
        let (mode, user, file) = (metadata.mode() & 0o777, nix::unistd::geteuid(), file.display());
        // A router that is not the owner may need group access, as with systemd's credentials.
        let is_owner = user.is_root() || user.as_raw() == metadata.uid();
        let (unsafe_bits, cure) = match is_owner {
            true => (0o044, format!("run `chmod 600 {file}`")),
            false => (0o004, format!("give it to the router's user, and run `chmod 600 {file}`")),
        };
        (mode & unsafe_bits != 0).then(|| {
            format!("the key file {file} has mode {mode:o}, so other users can read it; {cure}")
        })
    }
}

/// A peer as the user names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seed {
    /// A name, or an address without brackets.
    pub host: String,
    /// The peer's port, if it differs from this router's.
    pub port: Option<u16>,
}

impl FromStr for Seed {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        let (host, port) = match (bare.parse::<IpAddr>(), text.parse::<SocketAddr>()) {
            (Ok(address), _) => (address.to_string(), Ok(None)),
            (_, Ok(endpoint)) => (endpoint.ip().to_string(), Ok(Some(endpoint.port()))),
            _ => text.split_once(':').map_or((text.to_owned(), Ok(None)), |(host, port)| {
                (host.to_owned(), port.parse().map(Some))
            }),
        };
        let is_host = match host.parse::<IpAddr>() {
            Ok(address) => address.is_loopback() || is_unicast(address) && !address.is_scoped(),
            Err(_) => {
                host.contains(|c: char| c.is_ascii_alphabetic())
                    && host.len() <= 254
                    && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c))
            }
        };
        let port = port.ok().filter(|port| is_host && *port != Some(0));
        port.map(|port| Self { host, port }).ok_or_else(|| {
            format!("expected a name or a unicast address, with a port or without, such as seed.example.com or [2001:db8::1]:2189, found {text:?}")
        })
    }
}

impl fmt::Display for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.host, self.port) {
            (host, None) => f.write_str(host),
            (host, Some(port)) if host.contains(':') => write!(f, "[{host}]:{port}"),
            (host, Some(port)) => write!(f, "{host}:{port}"),
        }
    }
}

/// What follows from being in a mesh. Other modules ask for these, and not for the mesh.
impl<A: Address> Config<A> {
    /// Whether this machine's programs are served on the device of the default route.
    pub fn serves_default_device(&self) -> bool {
        self.mesh.as_ref().is_some_and(|mesh| mesh.local_apps)
    }

    /// Whether a glob in `interfaces` stands for containers, so that it may match nothing.
    pub fn globs_are_containers(&self) -> bool {
        self.mesh.is_some()
    }

    /// Whether IP-in-IP for other routers may come through the kernel.
    pub fn passes_ip_in_ip(&self) -> bool {
        self.mesh.is_none()
    }

    /// Any router of a mesh may be the core of its peers' IPv6 groups.
    pub fn needs_ipv6_router(&self) -> bool {
        self.ipv6 || self.mesh.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_is_a_name_or_an_address_of_either_family_with_a_port_or_without() {
        for text in
            ["seed", "a-b.example.com.:7", "10.0.0.1", "10.0.0.1:9", "fd00::1", "[fd00::1]:9"]
        {
            assert_eq!(text.parse::<Seed>().unwrap().to_string(), text);
        }
        assert_eq!("[fd00::1]".parse::<Seed>().unwrap().host, "fd00::1");
        for text in
            ["", "a:0", "a:x", "a:70000", "10.0.0.256", "239.1.1.1", "fe80::1", "udp://a", "a b"]
        {
            assert!(text.parse::<Seed>().is_err(), "{text}");
        }
    }
}
