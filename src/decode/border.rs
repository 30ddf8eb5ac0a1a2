//! The JSON fields that `decode` shows for PIM, DVMRP and mtrace. Times are in seconds.

use serde_json::{Value, json};

use super::fields;
use crate::types::{Channel, Family};
use crate::wire::mtrace::Trace;
use crate::wire::pim::Root;
use crate::wire::{dvmrp, pim};

fn roots<A: Family>(roots: &[Root<A>]) -> Vec<Value> {
    let root = |root: &Root<A>| match root {
        Root::Shared(rp) => json!({"rp": rp}),
        Root::Source(source) => json!({"source": source}),
        Root::SourceOnShared(source) => json!({"source": source, "rpt": true}),
    };
    roots.iter().map(root).collect()
}

/// The key `source` is taken by the packet's own source, so a channel's source is shown as
/// `sender`.
fn of_channel<A: Family>(kind: &str, channel: Channel<A>, extra: Value) -> Value {
    let mut fields = json!({"type": kind, "sender": channel.source, "group": channel.group});
    extra.as_object().into_iter().flatten().for_each(|(key, value)| fields[key] = value.clone());
    fields
}

pub fn pim<A: Family>(message: &pim::Message<A>) -> Value {
    use pim::Message::*;
    match message {
        Hello(hello) => json!({
            "type": "hello",
            "holdtime": hello.holdtime,
            "propagation_delay": hello.prune_delay.map(|delays| f64::from(delays[0]) / 1000.0),
            "override_interval": hello.prune_delay.map(|delays| f64::from(delays[1]) / 1000.0),
            "priority": hello.priority,
            "generation": hello.generation,
            "addresses": hello.addresses,
        }),
        Register { channel, is_null } => of_channel("register", *channel, json!({"null": is_null})),
        RegisterStop(channel) => of_channel("register_stop", *channel, Value::Null),
        JoinPrune(message) => {
            let groups = message.groups.iter().map(|set| {
                let group = set.group().map_or(json!(set.range), |group| json!(group));
                json!({"group": group, "joins": roots(&set.joins), "prunes": roots(&set.prunes)})
            });
            json!({"type": "join_prune", "upstream": message.upstream, "holdtime": message.holdtime, "groups": Vec::from_iter(groups)})
        }
        Bootstrap { set, flags, .. } => {
            let mut fields = fields::bootstrap(set, "rp");
            if flags.is_scoped {
                fields["scoped"] = true.into();
            }
            if !flags.bidirectional.is_empty() {
                fields["bidirectional"] = json!(flags.bidirectional);
            }
            fields
        }
        Assert(channel, metric) => of_channel(
            "assert",
            *channel,
            json!({"rpt": metric.is_shared, "preference": metric.preference, "metric": metric.cost}),
        ),
        Advertisement(offer) => fields::advertisement(offer, "rp"),
    }
}

pub fn dvmrp<A: Family>(message: &dvmrp::Message<A>) -> Value {
    use dvmrp::Message::*;
    match message {
        Probe { generation, neighbors } => {
            json!({"type": "probe", "generation": generation, "neighbors": neighbors})
        }
        Report(routes) => {
            let routes =
                routes.iter().map(|(prefix, metric)| json!({"prefix": prefix, "metric": metric}));
            json!({"type": "report", "routes": Vec::from_iter(routes)})
        }
        AskNeighbors => json!({"type": "ask_neighbors"}),
        Neighbors(interfaces) => {
            let interfaces = interfaces.iter().map(|link| {
                json!({"address": link.address, "metric": link.metric, "threshold": link.threshold, "flags": link.flags, "neighbors": link.neighbors})
            });
            json!({"type": "neighbors", "interfaces": Vec::from_iter(interfaces)})
        }
        Prune(flow, lifetime) => of_channel(
            "prune",
            flow.channel,
            json!({"prefix_length": flow.length, "lifetime": lifetime}),
        ),
        Graft(flow) => of_channel("graft", flow.channel, json!({"prefix_length": flow.length})),
        GraftAck(flow) => {
            of_channel("graft_ack", flow.channel, json!({"prefix_length": flow.length}))
        }
    }
}

pub fn mtrace<A: Family>(trace: &Trace<A>) -> Value {
    let hops = trace.hops.iter().map(|hop| {
        json!({"incoming": hop.incoming, "outgoing": hop.outgoing, "previous": hop.previous, "protocol": hop.protocol, "code": hop.code})
    });
    json!({
        "type": if trace.is_response { "response" } else if trace.hops.is_empty() { "query" } else { "request" },
        "id": trace.id,
        "sender": trace.source,
        "group": trace.group,
        "receiver": trace.receiver,
        "reply_to": trace.reply_to,
        "max_hops": trace.max_hops,
        "hops": Vec::from_iter(hops),
    })
}
