//! Filters mDNS record by record (RFC 6762 and 6763).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use domain::base::iana::Rtype;

use super::Services;
use super::packet::{Name, Packet, Record};
use crate::types::{Time, is_self_made};

/// The name whose PTR records list a link's types, without its domain (RFC 6763 §9).
const EVERY_TYPE: &str = "_dns-sd._udp";
/// How long a host stays known at least and at most, in seconds: the TTLs of RFC 6762 §10.
const LIFETIME: (u32, u32) = (120, 4500);
const MAX_HOSTS: usize = 1024;

/// A name in lower case, label by label.
type Labels = Vec<Vec<u8>>;

fn labels(name: &Name) -> Labels {
    name.iter()
        .filter(|label| !label.is_root())
        .map(|label| label.as_slice().to_ascii_lowercase())
        .collect()
}

/// The type in the name of a service, a subtype or an instance.
fn type_of(name: &Name) -> Option<String> {
    let labels = labels(name);
    let [.., service, transport, _domain] = &labels[..] else { return None };
    let is_type = service.starts_with(b"_") && matches!(&transport[..], b"_tcp" | b"_udp");
    is_type.then(|| String::from_utf8_lossy(&[service, &b"."[..], transport].concat()).into_owned())
}

/// The hosts that one link has been told of in SRV records, each with that service's type.
#[derive(Default)]
pub struct HostNames(BTreeMap<(Labels, String), Time>);

impl HostNames {
    fn add(&mut self, key: (Labels, String), until: Time) {
        self.0.insert(key, until);
        if self.0.len() > MAX_HOSTS {
            let first_to_end = self.0.iter().min_by_key(|(_, until)| **until);
            first_to_end.map(|(key, _)| key.clone()).and_then(|key| self.0.remove(&key));
        }
    }

    /// Whether a name belongs to one of the `services`, or to a host that one of them needs.
    fn admits(&self, name: &Name, services: &Services, now: Time) -> bool {
        if let Some(kind) = type_of(name) {
            return services.has(&kind) || kind == EVERY_TYPE && !services.0.is_empty();
        }
        let host = labels(name);
        let entries = self.0.range((host.clone(), String::new())..);
        let mut entries = entries.take_while(|((other, _), _)| *other == host);
        entries.any(|((_, kind), until)| now < *until && services.has(kind))
    }
}

#[derive(Clone)]
pub(super) struct DnsMessage<'a> {
    packet: Packet<'a>,
    /// How many questions and records it came with.
    parts: usize,
}

/// The name that a record of this type leads to.
fn target<'r, 'a>(record: &'r Record<'a>, rtype: Rtype) -> Option<&'r Name<'a>> {
    record.data().names.first().filter(|_| record.rtype() == rtype)
}

fn address(record: &Record) -> Option<IpAddr> {
    match record.rtype() {
        Rtype::A => <[u8; 4]>::try_from(record.data().tail).ok().map(IpAddr::from),
        Rtype::AAAA => <[u8; 16]>::try_from(record.data().tail).ok().map(IpAddr::from),
        _ => None,
    }
}

impl<'a> DnsMessage<'a> {
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        Packet::parse(payload).map(|packet| Self { parts: packet.count_parts(), packet })
    }

    pub fn is_query(&self) -> bool {
        !self.packet.header.qr()
    }

    pub fn is_edited(&self) -> bool {
        self.packet.count_parts() != self.parts
    }

    /// Whether what mattered has been taken away. A query without questions goes on with the known
    /// answers of an earlier one (RFC 6762 §7.2).
    pub fn is_emptied(&self) -> bool {
        let is_empty = match self.is_query() {
            true => self.packet.questions.is_empty(),
            false => self.records().all(|record| record.rtype() == Rtype::OPT),
        };
        is_empty && self.is_edited()
    }

    pub fn encode(&self) -> Option<Vec<u8>> {
        self.packet.encode()
    }

    fn records(&self) -> impl Iterator<Item = &Record<'a>> {
        self.packet.sections.iter().flatten()
    }

    fn retain(&mut self, keep: impl Fn(&Record) -> bool) {
        self.packet.sections.iter_mut().for_each(|section| section.retain(&keep));
    }

    pub fn announced(&self) -> Vec<(String, bool)> {
        let announced = self.records().filter_map(|record| {
            let instance =
                target(record, Rtype::PTR).or(target(record, Rtype::SRV).and(Some(record.owner())));
            Some((type_of(instance?)?, record.ttl().is_zero()))
        });
        announced.collect()
    }

    pub fn strip_link_local(&mut self) {
        self.retain(|record| !address(record).is_some_and(is_self_made));
    }

    pub fn keep_questions(&mut self, services: &Services, hosts: &HostNames, now: Time) {
        self.packet.questions.retain(|question| hosts.admits(question.qname(), services, now));
    }

    /// The known answers of a query tell of services too. So do the questions of a probe, which are
    /// for the names that its sender wants to have (RFC 6762 §8.1).
    pub fn keep_records(&mut self, services: &Services, hosts: &mut HostNames, now: Time) {
        for record in self.records().filter(|_| !self.is_query()) {
            if let (Some(host), Some(kind)) = (target(record, Rtype::SRV), type_of(record.owner()))
                && services.has(&kind)
            {
                let seconds = record.ttl().as_secs().clamp(LIFETIME.0, LIFETIME.1);
                hosts.add((labels(host), kind), now + Duration::from_secs(seconds.into()));
            }
        }
        let [_, proposed, _] = &self.packet.sections;
        if !self.is_query() || !proposed.is_empty() {
            self.keep_questions(services, hosts, now);
        }
        self.retain(|record| {
            let mut names = target(record, Rtype::PTR).into_iter().chain([record.owner()]);
            names.all(|name| hosts.admits(name, services, now))
        });
    }
}
