//! Devices that share a wire, where one packet has two ways through the router.

use nix::sys::signal::Signal;

use crate::support::shapes::{ALL, SLOW_TICKS, config};
use crate::support::{Net, Node, Router, finish, sandbox, wait_until};
use crate::{GROUP, counted, wait_for_state};

/// A core with h1 behind it, and a veth `name` to another node's `eth0`, which is 10.0.2.2.
fn router_with(net: &Net, name: &str, address: &str) -> (Router, [Node; 2]) {
    let (router, far) = (net.router("r", ALL), net.node("far"));
    router.node.become_core();
    let h1 = net.host_behind(&router, 1);
    net.link_with_mtu((&router.node, name, address), (&far, "eth0", "10.0.2.2/24"), 4000);
    (router, [h1, far])
}

#[track_caller]
fn assert_refused(router: &Router, interface: &str, words: &str) {
    wait_for_state(router, interface, "failed");
    let said = router.cbtd(&["explain", crate::ADDRESS, "--json"]).stdout;
    let said = String::from_utf8(said).unwrap();
    assert!(said.contains(words), "{said}");
}

#[test]
fn a_macvlans_sibling_gets_each_frame_once_while_the_parent_is_congested() {
    sandbox(|net| {
        let (router, [h1, _]) = router_with(net, "below", "");
        let sibling = net.node("sibling");
        let mut holder = sibling.command("sleep").arg("60").spawn().unwrap();
        router.node.batch(&format!(
            "link add eth1 up link below type macvlan mode bridge\n\
             address add 10.0.2.1/24 dev eth1\n\
             link add eth7 link below netns {} type macvlan mode bridge\nlink set eth0 mtu 4000",
            holder.id()
        ));
        holder.kill().and_then(|()| holder.wait()).unwrap();
        sibling.batch("address add 10.0.2.7/24 dev eth7\nlink set eth7 up");
        h1.ip("link set eth0 mtu 4000");
        let (member, sender) = (sibling.receiver("eth7", GROUP), h1.sender("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        // The first go through the transmit ring, and the others are too long for it.
        for least in [200, 2000] {
            let shaper = "qdisc replace dev below root tbf rate 8kbit burst 5k limit 3k";
            finish(router.node.command("tc").args(shaper.split(' '))).success();
            router.signal(Signal::SIGSTOP);
            // Growing datagrams form no run.
            let sent: Vec<_> = (least..least + 40).map(|size| sender.send(size)).collect();
            router.signal(Signal::SIGCONT);
            sent.iter().for_each(|datagram| member.expect(datagram));
            member.assert_nothing_before(&sender);
            finish(router.node.command("tc").args("qdisc del dev below root".split(' '))).success();
        }
        assert_ne!(counted(&router, "unsent", "send_failed"), 0);
    });
}

#[test]
fn a_macvlan_beside_its_parent_is_refused_and_doubles_nothing() {
    sandbox(|net| {
        let (router, [h1, far]) = router_with(net, "eth1", "10.0.2.1/24");
        router.node.batch(
            "link add eth2 up link eth1 type macvlan mode bridge\naddress add 10.0.2.3/24 dev eth2",
        );
        router.wait_for_elections(&["eth0", "eth1"]);
        let [near_member, far_member] = [&h1, &far].map(|host| host.receiver("eth0", GROUP));
        for (host, member) in [(&h1, &far_member), (&far, &near_member)] {
            let sender = host.sender("eth0", GROUP);
            sender.wait_for_path(&[member]);
            sender.assert_delivery(&[member], 50, 500);
        }
        assert_refused(&router, "eth2", "on the same wire as eth1");
    });
}

#[test]
fn a_port_of_a_listed_bridge_is_refused_for_as_long_as_it_is_one() {
    sandbox(|net| {
        let (router, [h1, far]) = router_with(net, "eth1", "10.0.2.1/24");
        let listed = "{name: eth0}, {name: 'eth*', static_groups: [239.1.1.1]}";
        crate::reload(&router, &config(listed, SLOW_TICKS));
        let (member, sender) = (far.receiver("eth0", GROUP), h1.sender("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        router.node.batch(
            "link add eth9 up type bridge mcast_snooping 0\nlink set eth1 master eth9\n\
             address add 10.0.2.9/24 dev eth9",
        );
        router.wait_for_elections(&["eth9"]);
        let second = far.receiver("eth0", "239.1.1.2:5000");
        h1.sender("eth0", "239.1.1.2:5000").wait_for_path(&[&second]);
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 50, 500);
        assert_refused(&router, "eth1", "a port of the bridge eth9");

        router.node.ip("link delete eth9");
        wait_for_state(&router, "eth1", "up");
    });
}

#[test]
fn the_second_macvlan_of_one_parent_rests_if_it_hears_the_first_and_is_refused_if_not() {
    sandbox(|net| {
        let (router, _hosts) = router_with(net, "below", "");
        router.node.batch(
            "link add eth1 up link below type macvlan mode bridge\naddress add 10.0.2.1/24 dev eth1\n\
             link add eth2 up link below type macvlan mode bridge\naddress add 10.0.2.3/24 dev eth2",
        );
        wait_until("the second rests", || {
            let said = router.cbtd(&["explain", crate::ADDRESS, "--json"]).stdout;
            String::from_utf8(said).unwrap().contains("eth2 and eth1 are on one link")
        });
        wait_for_state(&router, "eth2", "up");
        router.node.ip("link set eth2 type macvlan mode private");
        assert_refused(&router, "eth2", "on the same wire as eth1");
    });
}
