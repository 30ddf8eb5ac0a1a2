//! The JSON fields that `decode` shows for CBT, IGMP, MLD and MSNIP. Times are in seconds.

use serde_json::{Value, json};

use crate::types::{Family, TreeKey};
use crate::wire::bootstrap::{self, Candidate, RangeCores};
use crate::wire::igmp::{Record, RecordType, Version};
use crate::wire::link_state::Fact;
use crate::wire::msnip::Order;
use crate::wire::pulse::{Heard, Pulse};
use crate::wire::{cbt, igmp, msnip};

fn names<A: Family>(trees: &[TreeKey<A>]) -> Vec<String> {
    trees.iter().map(TreeKey::to_string).collect()
}

/// `role` is what the protocol calls a core.
pub fn bootstrap<A: Family>(set: &bootstrap::Bootstrap<A>, role: &str) -> Value {
    let candidate = |offer: &Candidate<A>| json!({role: offer.core, "holdtime": offer.holdtime, "priority": offer.priority});
    let range = |range: &RangeCores<A>| {
        let cores: Vec<_> = range.cores.iter().map(candidate).collect();
        json!({"range": range.groups, "total": range.total, format!("{role}s"): cores})
    };
    json!({
        "type": "bootstrap",
        "tag": set.tag,
        "hash_mask_length": set.hash_mask_length,
        "priority": set.priority,
        "bsr": set.bsr,
        "ranges": set.ranges.iter().map(range).collect::<Vec<_>>(),
    })
}

pub fn advertisement<A: Family>(offer: &bootstrap::Advertisement<A>, role: &str) -> Value {
    json!({
        "type": format!("{role}_advertisement"),
        "priority": offer.candidate.priority,
        "holdtime": offer.candidate.holdtime,
        role: offer.candidate.core,
        "ranges": offer.ranges,
    })
}

fn pulse<A: Family>(pulse: &Pulse<A>) -> Value {
    let heard =
        |peer: &Heard| json!({"router": peer.router, "serial": peer.serial, "digest": peer.trees});
    let mut fields = json!({
        "type": "pulse",
        "router": pulse.router,
        "link": pulse.link,
        "serial": pulse.serial,
        "preference": pulse.preference,
        "holdtime_ms": pulse.holdtime.as_millis() as u64,
        "asks": pulse.asks,
        "leaves": pulse.is_goodbye,
        "database": pulse.database,
        "heard": Vec::from_iter(pulse.heard.iter().map(heard)),
    });
    if let Some(intro) = &pulse.introduction {
        fields["introduction"] = json!({
            "asks": intro.asks,
            "filters": intro.filters,
            "rank": intro.rank.name(),
            "former": intro.former,
            "timers": intro.pace.map(|timer| timer.as_secs_f64()),
            "addresses": intro.addresses,
            "ipv6": intro.ipv6,
            "subnets": intro.subnets,
            "sought": intro.sought,
            "offered": intro.offered,
        });
    }
    fields
}

fn fact<A: Family>(fact: &Fact<A>) -> String {
    match fact {
        Fact::Neighbor { router, link, far_link } => {
            format!("neighbor {} links {link} {far_link}", router.0)
        }
        Fact::Open => "open".into(),
        Fact::Bsr { address, priority, hash_mask_length } => {
            format!("bsr {address} priority {priority} hash_mask_length {hash_mask_length}")
        }
        Fact::Core { address, priority } => format!("core {address} priority {priority}"),
        Fact::Border { address, is_designated } => {
            format!("border {address} designated {is_designated}")
        }
        Fact::Serves(address) => format!("serves {address}"),
        Fact::CandidateAddress(address) => format!("claim {address}"),
        Fact::Groups(groups) => format!("groups {groups}"),
        Fact::Allows(prefix) => format!("allows {prefix}"),
        Fact::Boundary { link, groups } => format!("link {link} boundary {groups}"),
        Fact::Unreachable(address, obstacle) => format!("objection {address} {}", obstacle.name()),
        Fact::Subnet(prefix) => format!("subnet {prefix}"),
        Fact::Onward(router) => format!("onward {}", router.0),
        Fact::Toward(address, router) => format!("toward {address} {}", router.0),
    }
}

pub fn cbt<A: Family>(message: &cbt::Message<A>) -> Value {
    use cbt::Message::*;
    match message {
        Hello { preference } => json!({"type": "hello", "preference": preference}),
        Join(join) => json!({
            "type": "join_request",
            "tree": join.tree.to_string(),
            "target": join.target,
            "originator": join.originator,
        }),
        Ack { tree, originator } => {
            json!({"type": "join_ack", "tree": tree.to_string(), "originator": originator})
        }
        Quit { tree, child } => {
            json!({"type": "quit_notification", "tree": tree.to_string(), "child": child})
        }
        EchoRequest { child } => json!({"type": "echo_request", "child": child}),
        EchoReply { parent, trees } => {
            json!({"type": "echo_reply", "parent": parent, "trees": names(trees)})
        }
        Flush(trees) => json!({"type": "flush_tree", "trees": names(trees)}),
        FlushAll => json!({"type": "flush_tree", "trees": ["*"]}),
        Bootstrap(set) => bootstrap(set, "core"),
        Advertisement(offer) => advertisement(offer, "core"),
        Subscribe(request) => {
            json!({"type": "subscribe", "holdtime": request.holdtime, "ranges": request.ranges})
        }
        Interest(interest) => {
            json!({"type": "interest", "first": interest.first, "last": interest.last, "groups": interest.groups})
        }
        Pulse(message) => pulse(message),
        Update(update) => json!({
            "type": "link_state_update",
            "router": update.router,
            "serial": update.serial,
            "part": update.part,
            "parts": update.parts,
            "facts": Vec::from_iter(update.facts.iter().map(fact)),
        }),
        Summary(summary) => {
            let record = |(router, serial): &_| json!({"router": router, "serial": serial});
            json!({
                "type": "link_state_summary",
                "first_router": summary.first,
                "last_router": summary.last,
                "records": Vec::from_iter(summary.serials.iter().map(record)),
            })
        }
        TreeList(list) => json!({
            "type": "tree_list",
            "role": list.role.name(),
            "trees": Vec::from_iter(list.trees.iter().map(|(tree, _)| tree.to_string())),
            "targets": Vec::from_iter(list.trees.iter().map(|(_, target)| target)),
        }),
        TraceQuery(query) => json!({
            "type": "trace_query",
            "nonce": query.nonce,
            "group": query.group,
            "of_source": query.source,
            "of_origin": query.origin,
            "addresses": Vec::from_iter(query.path.iter().map(|step| step.router)),
        }),
        TraceAnswer(answer) => {
            json!({"type": "trace_answer", "nonce": answer.nonce, "part": answer.part, "parts": answer.parts})
        }
        Forwarded(routed) => {
            let inner =
                cbt::Message::<A>::parse(&routed.payload).ok().filter(cbt::Message::is_routed);
            json!({
                "type": "relay",
                "nonce": routed.nonce,
                "hops_left": routed.hops_left,
                "from": routed.source,
                "to": routed.destination,
                "message": inner.as_ref().map(self::cbt),
            })
        }
        Inquiry { sender } => json!({"type": "inquiry", "sender": sender}),
        Receipt(receipt) => json!({
            "type": "receipt",
            "nonce": receipt.nonce,
            "verdict": receipt.verdict.name(),
            "witness": receipt.reporter,
        }),
    }
}

fn record<A: Family>(record: &Record<A>) -> Value {
    let kind = match record.kind {
        RecordType::IsInclude => "is_include",
        RecordType::IsExclude => "is_exclude",
        RecordType::ToInclude => "to_include",
        RecordType::ToExclude => "to_exclude",
        RecordType::Allow => "allow",
        RecordType::Block => "block",
    };
    json!({"type": kind, "group": record.group, "sources": record.sources})
}

/// `bytes` are those that `message` was parsed from.
pub fn igmp<A: Family>(message: &igmp::Message<A>, bytes: &[u8]) -> Value {
    use igmp::Message::*;
    match message {
        Query(query) => {
            let (is_v1, is_v3) = (query.version == Version::V1, query.version == Version::V3);
            json!({
                "type": "query",
                "version": query.version.number::<A>(),
                "group": query.group,
                "max_response": (!is_v1).then(|| query.max_response.as_millis() as f64 / 1000.0),
                "suppress": is_v3.then_some(query.suppress),
                "robustness": is_v3.then_some(query.robustness),
                "interval": is_v3.then_some(query.interval.as_secs()),
                "sources": query.sources,
            })
        }
        V1Report(group) => json!({"type": "report", "version": 1, "group": group}),
        V2Report(group) => {
            json!({"type": "report", "version": Version::V2.number::<A>(), "group": group})
        }
        Leave(group) => {
            json!({"type": "leave", "version": Version::V2.number::<A>(), "group": group})
        }
        V3Report(records) => {
            let ignored = usize::from(u16::from_be_bytes([bytes[6], bytes[7]])) - records.len();
            json!({
                "type": "report",
                "version": Version::V3.number::<A>(),
                "records": records.iter().map(record).collect::<Vec<_>>(),
                "ignored_records": (ignored != 0).then_some(ignored),
            })
        }
        RouterAdvertisement { interval, query_interval, robustness } => json!({
            "type": "router_advertisement",
            "interval": interval,
            "query_interval": query_interval,
            "robustness": robustness,
        }),
        RouterSolicitation => json!({"type": "router_solicitation"}),
        RouterTermination => json!({"type": "router_termination"}),
        Msnip(message) => msnip(message),
    }
}

pub fn msnip<A: Family>(message: &msnip::Message<A>) -> Value {
    use msnip::Message::*;
    match message {
        GroupMap { holdtime, ranges } => {
            json!({"type": "group_map", "holdtime": holdtime, "ranges": ranges})
        }
        Solicitation { holdtime, generation } => {
            json!({"type": "solicitation", "holdtime": holdtime, "generation": generation})
        }
        Report(records) => {
            let records = records.iter().map(|(order, group)| {
                json!({"type": if *order == Order::Hold { "hold" } else { "transmit" }, "group": group})
            });
            json!({"type": "report", "records": records.collect::<Vec<_>>()})
        }
    }
}
