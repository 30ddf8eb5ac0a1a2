//! Which interface to send or join on.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};

use anyhow::{Context, Result, bail};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;

/// An interface, as multicast socket options name it.
#[derive(Clone, Debug)]
pub struct Interface {
    /// Unspecified if the kernel's route to the group decides.
    pub(super) address: Ipv4Addr,
    source: Ipv4Addr,
    label: String,
}

impl Interface {
    /// The interface with this name or address. Without one, that of the kernel's route to
    /// `destination`, or else the only one that could serve.
    pub fn choose(wanted: Option<&str>, destination: SocketAddrV4) -> Result<Self> {
        let mut usable = Vec::new();
        let mut likely: Vec<Self> = Vec::new();
        for entry in getifaddrs().context("cannot list the interfaces")? {
            let address = entry.address.and_then(|a| a.as_sockaddr_in().map(|a| a.ip()));
            let Some(address) = address.filter(|_| entry.flags.contains(InterfaceFlags::IFF_UP))
            else {
                continue;
            };
            let interface = Self { address, source: address, label: entry.interface_name };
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
                    "{wanted:?} is not an interface that is up with an IPv4 address; {}",
                    list(&usable)
                )
            });
        }
        // Connecting a UDP socket looks the route up, and sends nothing.
        let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).context("cannot open a socket")?;
        let local = socket.connect(destination).and_then(|()| socket.local_addr());
        if let Ok(SocketAddr::V4(local)) = local {
            let label = format!("the route from {}", local.ip());
            return Ok(Self { address: Ipv4Addr::UNSPECIFIED, source: *local.ip(), label });
        }
        match likely.as_slice() {
            [only] => Ok(only.clone()),
            _ => bail!("no route to {}, so pass --interface; {}", destination.ip(), list(&usable)),
        }
    }

    /// The source address of what is sent there.
    pub fn source(&self) -> Ipv4Addr {
        self.source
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
