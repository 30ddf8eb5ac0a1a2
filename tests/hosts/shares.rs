//! Those who come first cannot take what later ones need.

use std::net::Ipv4Addr;
use std::time::Duration;

use cbtd::types::Group;
use cbtd::wire::igmp::{Message, Record, RecordType};
use cbtd::wire::ip::{IGMP, Packet};
use nix::sys::signal::Signal;

use crate::GROUP;
use crate::support::{Net, Node, Router, sandbox, sandbox_for, wait_until};

/// Sends the reports of a host that joins this many groups.
fn join_many(host: &Node, count: u32, router: &Router) {
    let (socket, source) = (host.injector("eth0"), host.address("eth0"));
    let destination = Ipv4Addr::new(224, 0, 0, 22);
    let record = |number: u32| Record {
        kind: RecordType::ToExclude,
        group: Group::new(Ipv4Addr::from_bits(0xef40_0000 + number)).unwrap(),
        sources: Vec::new(),
    };
    let header = [&Group::new(destination).unwrap().mac()[..], &host.mac("eth0"), &[8, 0]].concat();
    for first in (0..count).step_by(180) {
        let payload =
            &Message::V3Report((first..count.min(first + 180)).map(record).collect()).encode();
        let packet = Packet { source, destination, protocol: IGMP, ttl: 1, payload }.encode();
        socket.send(&[&header[..], &packet].concat()).unwrap();
        // The router answers between its turns, so this keeps the reports from outrunning it.
        if first % (180 * 40) == 0 {
            router.show("interfaces");
        }
    }
}

/// ```text
/// source --- eth0  r  eth1 --- lan --- greedy, neighbor
///                 eth2 --- distant
/// ```
#[test]
fn a_host_that_joins_260_000_groups_leaves_room_for_all_others() {
    sandbox_for(Duration::from_secs(180), |net| {
        let (r, distant, lan) = (net.node("r"), net.node("distant"), net.lan("lan", false));
        lan.attach((&r, "eth1", "10.0.2.1/24"));
        net.link((&r, "eth2", "10.0.3.1/24"), (&distant, "eth0", "10.0.3.2/24"));
        let [greedy, neighbor] =
            [2, 3].map(|host| net.host_on(&lan, "host", &format!("10.0.2.{host}/24")));
        let router = r.router_with("-i eth*");
        let source = net.host_behind(&router, 1);
        source.sender("eth0", GROUP).wait_for_path(&[&greedy.receiver("eth0", GROUP)]);

        join_many(&greedy, 260_000, &router);
        wait_until("the limit is reached", || {
            router.sum_counters(|row| row["reason"] == "group_limit") >= 10_000
        });
        // The last is one that the greedy host was refused.
        let wishes = [
            (&distant, "239.2.2.2:5000"),
            (&neighbor, "239.3.3.3:5000"),
            (&neighbor, "239.67.247.0:5000"),
        ];
        for (host, group) in wishes {
            source.sender("eth0", group).wait_for_path(&[&host.receiver("eth0", group)]);
        }
    });
}

/// A router whose sender's and member's interfaces come after 50 idle ones.
fn behind_idle_interfaces(net: &Net) -> (Router, [Node; 2]) {
    let r = net.node("r");
    let idle = (0..50).map(|n| format!("link add eth-{n} type veth peer far{n}\n"));
    r.batch(&String::from_iter(idle));
    let hosts = [1, 2].map(|n| {
        let (host, [near, far]) =
            (net.node("host"), [1, 2].map(|end| format!("10.0.{n}.{end}/24")));
        net.link((&r, &format!("eth{n}"), &near), (&host, "eth0", &far));
        host
    });
    (r.router_with("-i eth*"), hosts)
}

#[test]
fn an_interface_that_comes_after_fifty_others_has_as_much_room_for_a_burst() {
    sandbox(|net| {
        let (router, [source, member]) = behind_idle_interfaces(net);
        let (sender, receiver) = (source.sender("eth0", GROUP), member.receiver("eth0", GROUP));
        sender.wait_for_path(&[&receiver]);
        let send_while_stopped = |count, size| {
            router.signal(Signal::SIGSTOP);
            let sent = Vec::from_iter((0..count).map(|_| sender.send(size)));
            router.signal(Signal::SIGCONT);
            sent
        };
        let overruns = || router.sum_counters(|row| row["reason"] == "overrun");
        let assert_burst_arrives = || {
            send_while_stopped(32, 65_000).iter().for_each(|datagram| receiver.expect(datagram));
        };
        let has_large_buffers = std::fs::read_to_string("/proc/sys/net/core/rmem_max")
            .is_ok_and(|bytes| bytes.trim().parse::<u32>().unwrap() >= 4 << 20);
        if has_large_buffers {
            assert_burst_arrives();
            assert_eq!(overruns(), 0);
        }

        // An interface that overruns gets a ring like the first ones'.
        let rings = || {
            let maps = std::fs::read_to_string(format!("/proc/{}/maps", router.pid())).unwrap();
            maps.matches("socket:").count()
        };
        let before = rings();
        send_while_stopped(150, 65_000);
        wait_until("the interface has a new ring", || rings() > before);
        sender.wait_for_path(&[&receiver]);
        assert!(overruns() > 0);
        if has_large_buffers {
            assert_burst_arrives();
        } else {
            sender.assert_delivery(&[&receiver], 10, 65_000);
        }
    });
}
