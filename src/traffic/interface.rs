//! Which interface to send or join on.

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
    /// The device, by which IPv6 names it. Zero leaves it to the routes.
    pub(super) index: u32,
    label: String,
    /// The names of all that could serve.
    choices: Vec<String>,
}

impl Interface {
    /// The interface with this name or address. Without one, that of the kernel's route to
    /// `destination`, or else the only one that could serve.
    pub fn choose(wanted: Option<&str>, destination: SocketAddr) -> Result<Self> {
        let mut usable = Vec::new();
        let mut likely: Vec<Self> = Vec::new();
        for entry in getifaddrs().context("cannot list the interfaces")? {
            let address = entry.address.and_then(|any| match destination {
                SocketAddr::V4(_) => any.as_sockaddr_in().map(|own| own.ip().into()),
                SocketAddr::V6(_) => any.as_sockaddr_in6().map(|own| own.ip().into()),
            });
            let Some(address) = address.filter(|_| entry.flags.contains(InterfaceFlags::IFF_UP))
            else {
                continue;
            };
            let index = if_nametoindex(&*entry.interface_name).unwrap_or(0);
            let interface = Self {
                address,
                source: address,
                index,
                label: entry.interface_name,
                choices: Vec::new(),
            };
            if !entry.flags.contains(InterfaceFlags::IFF_LOOPBACK)
                && likely.iter().all(|other| other.label != interface.label)
            {
                likely.push(interface.clone());
            }
            usable.push(interface);
        }
        if let Some(wanted) = wanted {
            let found =
                usable.iter().find(|i| i.label == wanted || wanted.parse() == Ok(i.address));
            return found.cloned().with_context(|| {
                format!(
                    "{wanted:?} is not an interface that is up with an {} address; {}",
                    if destination.is_ipv6() { "IPv6" } else { "IPv4" },
                    list(&usable)
                )
            });
        }
        // Connecting a UDP socket looks the route up, and sends nothing.
        let any = destination.ip().with_bits(0);
        let socket = UdpSocket::bind((any, 0)).context("cannot open a socket")?;
        let local = socket.connect(destination).and_then(|()| socket.local_addr());
        if let Ok(local) = local {
            let owner = usable.iter().find(|one| one.address == local.ip());
            let label = owner.map_or("the interface of the route".into(), |one| one.label.clone());
            let choices = likely.into_iter().map(|one| one.label).collect();
            return Ok(Self { address: any, source: local.ip(), index: 0, label, choices });
        }
        match likely.as_slice() {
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

    /// The names of the others that could have been chosen, if the routes have chosen this one.
    pub fn others(&self) -> Vec<String> {
        self.choices
            .iter()
            .filter(|name| **name != self.label)
            .map(|name| printable(name))
            .collect()
    }

    /// The source address of what is sent there.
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
    let names: Vec<_> = interfaces.iter().map(|i| format!("{i} ({})", i.address)).collect();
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
