//! Chooses the interface on which test traffic is sent or joined.

use std::fmt;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, bail};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::{InterfaceFlags, if_nametoindex};

use crate::sys::joins;
use crate::types::{Address, Group, printable};

/// An interface, as multicast socket options name it.
#[derive(Clone, Debug)]
pub struct Interface {
    /// Unspecified if the kernel's route to the group decides.
    pub(super) address: IpAddr,
    source: IpAddr,
    /// The interface index, which IPv6 socket options take. Zero leaves the choice to the routes.
    pub(super) index: u32,
    label: String,
    /// The names of all candidate interfaces, if the routes made the choice.
    choices: Vec<String>,
}

impl Interface {
    /// The interface with this name or address. The default is the interface of the kernel's route
    /// to `destination`, or else the only one that is up and not a loopback.
    pub fn choose(wanted: Option<&str>, destination: SocketAddr) -> Result<Self> {
        let mut usable = Vec::new();
        let mut candidates: Vec<Self> = Vec::new();
        for entry in getifaddrs().context("cannot list the interfaces")? {
            let address = entry.address.and_then(|storage| match destination {
                SocketAddr::V4(_) => storage.as_sockaddr_in().map(|own| own.ip().into()),
                SocketAddr::V6(_) => storage.as_sockaddr_in6().map(|own| own.ip().into()),
            });
            let Some(address) = address.filter(|_| entry.flags.contains(InterfaceFlags::IFF_UP))
            else {
                continue;
            };
            let index = if_nametoindex(&*entry.interface_name).unwrap_or(0);
            let (label, choices) = (entry.interface_name, Vec::new());
            let interface = Self { address, source: address, index, label, choices };
            if !entry.flags.contains(InterfaceFlags::IFF_LOOPBACK)
                && candidates.iter().all(|other| other.label != interface.label)
            {
                candidates.push(interface.clone());
            }
            usable.push(interface);
        }
        if let Some(wanted) = wanted {
            let found = usable.iter().find(|interface| {
                interface.label == wanted || wanted.parse() == Ok(interface.address)
            });
            let family = if destination.is_ipv6() { "IPv6" } else { "IPv4" };
            return found.cloned().with_context(|| {
                let hint = list(&usable);
                format!(
                    "{wanted:?} is not an interface that is up with an {family} address; {hint}"
                )
            });
        }
        // Connecting a UDP socket looks the route up, and sends nothing.
        let unspecified = destination.ip().with_bits(0);
        let socket = UdpSocket::bind((unspecified, 0)).context("cannot open a socket")?;
        let local = socket.connect(destination).and_then(|()| socket.local_addr());
        if let Ok(local) = local {
            let owner = usable.iter().find(|interface| interface.address == local.ip());
            let label = owner.map_or("the interface of the route", |owner| &owner.label).to_owned();
            let choices = candidates.into_iter().map(|interface| interface.label).collect();
            return Ok(Self { address: unspecified, source: local.ip(), index: 0, label, choices });
        }
        match candidates.as_slice() {
            [only] => Ok(only.clone()),
            _ => bail!("no route to {}, so pass --interface; {}", destination.ip(), list(&usable)),
        }
    }

    /// After a join, takes the name from the kernel: a route's address may be another device's.
    pub fn confirm_join(&mut self, group: IpAddr) {
        let Some(group) = Group::new(group).filter(|_| self.index == 0) else { return };
        let listing = std::fs::read_to_string(joins::file(group)).unwrap_or_default();
        let mut devices = joins::devices(&listing, group);
        if let Some(device) = (!devices.contains(&self.label)).then(|| devices.pop()).flatten() {
            self.label = device;
        }
    }

    /// The names of the other candidate interfaces, if the routes chose this one.
    pub fn others(&self) -> Vec<String> {
        let others = self.choices.iter().filter(|name| **name != self.label);
        others.map(|name| printable(name)).collect()
    }

    /// The source address of packets sent on this interface.
    pub fn source(&self) -> IpAddr {
        self.source
    }

    /// `group` with this device as its zone, which a link-local IPv6 group needs.
    pub(super) fn scoped(&self, mut group: SocketAddr) -> SocketAddr {
        if let SocketAddr::V6(group) = &mut group
            && group.scope_id() == 0
        {
            group.set_scope_id(self.index);
        }
        group
    }
}

fn list(interfaces: &[Interface]) -> String {
    let names: Vec<_> =
        interfaces.iter().map(|interface| format!("{interface} ({})", interface.address)).collect();
    if names.is_empty() {
        "this host has none".to_owned()
    } else {
        format!("this host has {}", names.join(", "))
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.label.escape_debug().fmt(f)
    }
}
