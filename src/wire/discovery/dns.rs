//! Filters mDNS record by record (RFC 6762 and 6763).

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use simple_dns::rdata::RData;
use simple_dns::{Name, Packet, PacketFlag, ResourceRecord};

use super::Services;
use crate::types::Time;

/// RFC 6762 §17.
const MAX_LENGTH: usize = 9000;
/// The name whose PTR records list a link's types, without its domain (RFC 6763 §9).
const EVERY_TYPE: &str = "_dns-sd._udp";
/// How long a host stays known at least and at most, in seconds: the TTLs of RFC 6762 §10.
const LIFETIME: (u32, u32) = (120, 4500);
const MAX_HOSTS: usize = 1024;

/// A name in lower case, label by label.
type Labels = Vec<Vec<u8>>;

fn labels(name: &Name) -> Labels {
    name.as_bytes().map(<[u8]>::to_ascii_lowercase).collect()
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

fn count_parts(packet: &Packet) -> usize {
    packet.questions.len()
        + packet.answers.len()
        + packet.name_servers.len()
        + packet.additional_records.len()
}

impl<'a> DnsMessage<'a> {
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        let packet = (payload.len() <= MAX_LENGTH).then(|| Packet::parse(payload))?.ok()?;
        Some(Self { parts: count_parts(&packet), packet })
    }

    pub fn is_query(&self) -> bool {
        !self.packet.has_flags(PacketFlag::RESPONSE)
    }

    pub fn is_edited(&self) -> bool {
        count_parts(&self.packet) != self.parts
    }

    /// Whether what mattered has been taken away. A query without questions goes on with the known
    /// answers of an earlier one (RFC 6762 §7.2).
    pub fn is_emptied(&self) -> bool {
        let is_empty = if self.is_query() {
            self.packet.questions.is_empty()
        } else {
            self.packet.answers.is_empty()
        };
        is_empty && self.is_edited()
    }

    pub fn encode(&self) -> Option<Vec<u8>> {
        self.packet.build_bytes_vec_compressed().ok()
    }

    fn records(&self) -> impl Iterator<Item = &ResourceRecord<'a>> {
        let Packet { answers, name_servers, additional_records, .. } = &self.packet;
        answers.iter().chain(name_servers).chain(additional_records)
    }

    fn retain(&mut self, keep: impl Fn(&ResourceRecord) -> bool) {
        let Packet { answers, name_servers, additional_records, .. } = &mut self.packet;
        [answers, name_servers, additional_records]
            .into_iter()
            .for_each(|section| section.retain(&keep));
    }

    pub fn announced(&self) -> Vec<(String, bool)> {
        let announced = self.records().filter_map(|record| match &record.rdata {
            RData::PTR(target) => Some((type_of(&target.0)?, record.ttl == 0)),
            RData::SRV(_) => Some((type_of(&record.name)?, record.ttl == 0)),
            _ => None,
        });
        announced.collect()
    }

    pub fn strip_link_local(&mut self) {
        self.retain(|record| match &record.rdata {
            RData::A(data) => !Ipv4Addr::from_bits(data.address).is_link_local(),
            RData::AAAA(data) => !Ipv6Addr::from_bits(data.address).is_unicast_link_local(),
            _ => true,
        });
    }

    pub fn keep_questions(&mut self, services: &Services, hosts: &HostNames, now: Time) {
        self.packet.questions.retain(|question| hosts.admits(&question.qname, services, now));
    }

    /// The known answers of a query tell of services too. So do the questions of a probe, which are
    /// for the names that its sender wants to have (RFC 6762 §8.1).
    pub fn keep_records(&mut self, services: &Services, hosts: &mut HostNames, now: Time) {
        for record in self.records().filter(|_| !self.is_query()) {
            if let (RData::SRV(data), Some(kind)) = (&record.rdata, type_of(&record.name))
                && services.has(&kind)
            {
                let lifetime = Duration::from_secs(record.ttl.clamp(LIFETIME.0, LIFETIME.1).into());
                hosts.add((labels(&data.target), kind), now + lifetime);
            }
        }
        if !self.is_query() || !self.packet.name_servers.is_empty() {
            self.keep_questions(services, hosts, now);
        }
        self.retain(|record| match &record.rdata {
            RData::PTR(target) if !hosts.admits(&target.0, services, now) => false,
            _ => hosts.admits(&record.name, services, now),
        });
    }
}
