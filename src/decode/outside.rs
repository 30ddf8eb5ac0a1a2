//! The names under which the fields of PIM, DVMRP and mtrace are shown. Times are in seconds.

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

/// `source` is the packet's own, so the flow's is its `sender`.
fn about<A: Family>(kind: &str, channel: Channel<A>, more: Value) -> Value {
    let mut all = json!({"type": kind, "sender": channel.source, "group": channel.group});
    more.as_object().into_iter().flatten().for_each(|(key, value)| all[key] = value.clone());
    all
}

pub fn pim<A: Family>(message: &pim::Message<A>) -> Value {
    use pim::Message::*;
    match message {
        Hello(hello) => json!({
            "type": "hello",
            "holdtime": hello.holdtime,
            "propagation_delay": hello.prune_delay.map(|both| f64::from(both[0]) / 1000.0),
            "override_interval": hello.prune_delay.map(|both| f64::from(both[1]) / 1000.0),
            "priority": hello.priority,
            "generation": hello.generation,
            "addresses": hello.addresses,
        }),
        Register { channel, is_null } => about("register", *channel, json!({"null": is_null})),
        RegisterStop(channel) => about("register_stop", *channel, Value::Null),
        JoinPrune(one) => {
            let groups = one.groups.iter().map(|set| {
                let group = set.group().map_or(json!(set.range), |group| json!(group));
                json!({"group": group, "joins": roots(&set.joins), "prunes": roots(&set.prunes)})
            });
            json!({"type": "join_prune", "upstream": one.upstream, "holdtime": one.holdtime, "groups": Vec::from_iter(groups)})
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
        Assert(channel, metric) => about(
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
        Neighbors(all) => {
            let all = all.iter().map(|one| {
                json!({"address": one.address, "metric": one.metric, "threshold": one.threshold, "flags": one.flags, "neighbors": one.neighbors})
            });
            json!({"type": "neighbors", "interfaces": Vec::from_iter(all)})
        }
        Prune(one, lifetime) => {
            about("prune", one.channel, json!({"prefix_length": one.length, "lifetime": lifetime}))
        }
        Graft(one) => about("graft", one.channel, json!({"prefix_length": one.length})),
        GraftAck(one) => about("graft_ack", one.channel, json!({"prefix_length": one.length})),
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
        "max_hops": trace.most,
        "hops": Vec::from_iter(hops),
    })
}
