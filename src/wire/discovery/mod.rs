//! The messages of discovery protocols, as far as a relay must understand them.
//!
//! A message either *asks* for services or *announces* them. Each service has a *type*, which is
//! what `services` lists: `_ipp._tcp` in mDNS, a search target in SSDP, and `wsd` for all of WSD.

mod dns;
mod packet;
mod text;

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub use dns::HostNames;

use self::dns::DnsMessage;
use self::text::TextMessage;
use crate::types::{Group, Time};

pub const MDNS_PORT: u16 = 5353;
const WSD_PORT: u16 = 3702;

const fn v6(scope: u16, high: u16, low: u16) -> IpAddr {
    IpAddr::V6(Ipv6Addr::new(0xff00 | scope, 0, 0, 0, 0, 0, high, low))
}

/// A protocol that `relay` knows by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Mdns,
    Llmnr,
    Ssdp,
    Wsd,
}

impl Protocol {
    pub const ALL: [Self; 4] = [Self::Mdns, Self::Llmnr, Self::Ssdp, Self::Wsd];

    pub fn name(self) -> &'static str {
        ["mdns", "llmnr", "ssdp", "wsd"][self as usize]
    }

    pub fn groups(self) -> &'static [IpAddr] {
        const SSDP: &[IpAddr] =
            &[IpAddr::V4(Ipv4Addr::new(239, 255, 255, 250)), v6(2, 0, 0xc), v6(5, 0, 0xc)];
        match self {
            Self::Mdns => const { &[IpAddr::V4(Ipv4Addr::new(224, 0, 0, 251)), v6(2, 0, 0xfb)] },
            Self::Llmnr => const { &[IpAddr::V4(Ipv4Addr::new(224, 0, 0, 252)), v6(2, 1, 3)] },
            Self::Ssdp => SSDP,
            Self::Wsd => &SSDP[..2],
        }
    }

    /// What is expected at this port of a group. Some devices speak SSDP on a port of their own.
    pub fn of(group: IpAddr, port: u16) -> Option<Self> {
        if group == Group::BROADCAST.any().address() {
            let known = [(1900, Self::Ssdp), (WSD_PORT, Self::Wsd), (MDNS_PORT, Self::Mdns)];
            return known.into_iter().find_map(|(own, protocol)| (own == port).then_some(protocol));
        }
        let found = Self::ALL.into_iter().find(|protocol| protocol.groups().contains(&group))?;
        Some(if found == Self::Ssdp && port == WSD_PORT { Self::Wsd } else { found })
    }

    /// Whether `services` applies. LLMNR has only the names of hosts.
    pub fn has_services(self) -> bool {
        self != Self::Llmnr
    }
}

/// The types that `services` lists, in lower case.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Services(pub Vec<String>);

impl Services {
    /// One entry, as it is kept.
    pub fn parse_type(text: &str) -> Result<String, String> {
        let lower = text.to_ascii_lowercase();
        let kind = lower.trim_end_matches('.').trim_end_matches(".local");
        let is_dns =
            matches!(kind.split_once('.'), Some((name, "_tcp" | "_udp")) if name.starts_with('_'));
        match is_dns || kind == "wsd" || kind.contains(':') && kind != text::EVERY_TYPE {
            true => Ok(kind.to_owned()),
            false => Err(format!(
                "expected a type such as _ipp._tcp, urn:schemas-upnp-org:device:MediaServer or wsd, \
                 as `cbtd show services` lists them, found {text:?}"
            )),
        }
    }

    /// A type that is listed without its version stands for every version.
    fn has(&self, kind: &str) -> bool {
        let versioned = kind.rsplit_once(':').filter(|(_, version)| version.parse::<u32>().is_ok());
        let names = [kind, versioned.map_or(kind, |(name, _)| name)];
        self.0.iter().any(|listed| names.iter().any(|name| name.eq_ignore_ascii_case(listed)))
    }
}

/// A message that could be parsed. Its methods take parts of it away.
#[derive(Clone)]
pub struct Message<'a> {
    pub protocol: Protocol,
    payload: &'a [u8],
    body: Body<'a>,
}

#[derive(Clone)]
enum Body<'a> {
    Dns(DnsMessage<'a>),
    /// It passes whole or not at all.
    Text(TextMessage),
}

impl<'a> Message<'a> {
    pub fn parse(protocol: Protocol, payload: &'a [u8]) -> Option<Self> {
        let body = match protocol {
            Protocol::Mdns | Protocol::Llmnr => Body::Dns(DnsMessage::parse(payload)?),
            Protocol::Ssdp => Body::Text(TextMessage::of_ssdp(payload)?),
            Protocol::Wsd => Body::Text(TextMessage::of_wsd(payload)?),
        };
        Some(Self { protocol, payload, body })
    }

    pub fn asks(&self) -> bool {
        match &self.body {
            Body::Dns(message) => message.is_query(),
            Body::Text(message) => message.asks,
        }
    }

    /// Whether it is answered by unicast. mDNS is only if it comes from another port than its own
    /// (RFC 6762 §6.7).
    pub fn is_search(&self, source_port: u16) -> bool {
        self.asks() && (self.protocol != Protocol::Mdns || source_port != MDNS_PORT)
    }

    /// The types that it announces, each with whether that service says goodbye.
    pub fn announced(&self) -> Vec<(String, bool)> {
        match &self.body {
            _ if self.asks() => Vec::new(),
            Body::Dns(message) => message.announced(),
            Body::Text(message) => message.announced(),
        }
    }

    /// Leaves out the addresses that mean nothing on another link. Returns `None` if nothing is left.
    pub fn without_link_local(self) -> Option<Self> {
        self.keep(DnsMessage::strip_link_local, |message| !message.is_link_local)
    }

    /// What may come from a link with these `services`, whose hosts have been told of these `hosts`.
    pub fn entering(self, services: &Services, hosts: &HostNames, now: Time) -> Option<Self> {
        if !self.asks() || !self.protocol.has_services() {
            return Some(self);
        }
        self.keep(
            |message| message.keep_questions(services, hosts, now),
            |message| message.is_listed(services),
        )
    }

    /// What may leave by a link with these `services`. Adds the hosts that they need to `hosts`.
    pub fn leaving(self, services: &Services, hosts: &mut HostNames, now: Time) -> Option<Self> {
        if !self.protocol.has_services() {
            return Some(self);
        }
        self.keep(
            |message| message.keep_records(services, hosts, now),
            |message| message.asks || message.is_listed(services),
        )
    }

    fn keep(
        mut self,
        edit: impl FnOnce(&mut DnsMessage<'a>),
        passes: impl FnOnce(&TextMessage) -> bool,
    ) -> Option<Self> {
        let is_left = match &mut self.body {
            Body::Dns(message) => {
                edit(message);
                !message.is_emptied()
            }
            Body::Text(message) => passes(message),
        };
        is_left.then_some(self)
    }

    /// Its bytes. They are the sender's own, unless a part was taken away.
    pub fn payload(&self) -> Option<Cow<'a, [u8]>> {
        match &self.body {
            Body::Dns(message) if message.is_edited() => message.encode().map(Cow::Owned),
            _ => Some(self.payload.into()),
        }
    }
}
