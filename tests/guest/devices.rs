//! Each kind of device carries every datagram once, or is refused by name.

use crate::GROUP;
use crate::boot::OLD;
use crate::pair::{Joint, Pair, link, ppp, wireguard};
use crate::support::Net;
use crate::support::shapes::{ALL, SLOW_TICKS};

const GRE: &str = "type gre local 192.0.2.NEAR remote 192.0.2.AWAY ttl 64";
const IPIP: &str = "type ipip local 192.0.2.NEAR remote 192.0.2.AWAY ttl 64";
const OVER_IPV6: &str = "local 2001:db8::NEAR remote 2001:db8::AWAY";

#[test]
#[ignore = "boots a guest"]
fn a_vlan_delivers_beside_its_parent() {
    OLD.test(|net| {
        let vlan = link("link below type vlan id 7");
        Pair::listing(net, &vlan, "{name: far}, {name: below}").assert_delivery();
    });
}

#[test]
#[ignore = "boots a guest"]
fn a_bond_delivers_and_its_listed_port_is_refused() {
    OLD.test(|net| {
        let bond =
            link("type bond mode active-backup\nlink set below down\nlink set below master far");
        let pair = Pair::listing(net, &bond, "{name: far}, {name: below}");
        pair.assert_delivery();
        pair.assert_refusal("below", "a port of the bond far");
    });
}

#[test]
#[ignore = "boots a guest"]
fn wireguard_delivers() {
    OLD.test(|net| Pair::new(net, &wireguard).assert_delivery());
}

#[test]
#[ignore = "boots a guest"]
fn gre_delivers() {
    OLD.test(|net| Pair::new(net, &link(GRE)).assert_delivery());
}

#[test]
#[ignore = "boots a guest"]
fn ipip_delivers_once() {
    OLD.test(|net| Pair::new(net, &link(IPIP)).assert_delivery());
}

#[test]
#[ignore = "boots a guest"]
fn sit_without_a_local_address_delivers_once() {
    OLD.test(|net| {
        Pair::new(net, &link("type sit mode any remote 192.0.2.AWAY ttl 64")).assert_delivery()
    });
}

#[test]
#[ignore = "boots a guest"]
fn ip6gre_delivers() {
    OLD.test(|net| Pair::new(net, &link(&format!("type ip6gre {OVER_IPV6}"))).assert_delivery());
}

#[test]
#[ignore = "boots a guest"]
fn ip6tnl_delivers() {
    OLD.test(|net| {
        Pair::new(net, &link(&format!("type ip6tnl mode any {OVER_IPV6}"))).assert_delivery()
    });
}

#[test]
#[ignore = "boots a guest"]
fn ppp_delivers() {
    OLD.test(|net| Pair::new(net, &ppp).assert_delivery());
}

#[test]
#[ignore = "boots a guest"]
fn a_core_at_the_end_of_an_ipip_device_hears_a_non_member_once() {
    OLD.test(|net| {
        let yaml = format!(
            "interfaces: [{{name: far}}, {ALL}]\ntimers: {SLOW_TICKS}\n\
 cores: [{{groups: 239.0.0.0/8, address: 192.0.2.2}}]"
        );
        let Pair { hosts: [h1, h2], .. } = &Pair::with(net, &link(IPIP), &yaml);
        let (sender, member) = (h1.sender("eth0", GROUP), h2.receiver("eth0", GROUP));
        sender.wait_for_path(&[&member]);
        sender.assert_delivery(&[&member], 20, 1000);
    });
}

#[test]
#[ignore = "boots a guest"]
fn multipoint_gre_is_refused_until_it_has_a_remote() {
    OLD.test(|net| {
        let pair = Pair::new(net, &link("type gre local 192.0.2.NEAR key 5 ttl 64"));
        pair.assert_refusal("far", "multipoint gre tunnel");
        for (router, [near, away]) in pair.routers.iter().zip([[1, 2], [2, 1]]) {
            router.node.batch(&format!(
                "link delete far\n\
 link add far up type gre local 192.0.2.{near} remote 192.0.2.{away} key 5 ttl 64\n\
 address add 10.0.12.{near}/24 dev far\nroute add default via 10.0.12.{away}"
            ));
        }
        pair.assert_delivery();
    });
}

#[test]
#[ignore = "boots a guest"]
fn modes_without_ipv4_multicast_are_refused() {
    OLD.test(|net| {
        let joint = link(
            "type sit mode ip6ip remote 192.0.2.AWAY\nlink add l3 up link below type ipvlan mode l3",
        );
        let pair = Pair::listing(net, &joint, "{name: far}, {name: l3}");
        pair.assert_refusal("far", "`mode any`");
        pair.assert_refusal("l3", "`mode l2`");
    });
}

/// With a route that names only the device, and routers that are told only their interfaces, a
/// channel crosses, and so do groups.
fn plain_routes_carry_everything(net: &Net, joint: Joint) {
    let yaml = format!("interfaces: [{{name: far}}, {ALL}]");
    let Pair { hosts, routers } = &Pair::with(net, joint, &yaml);
    routers[0].node.ip("route add 10.0.2.0/24 dev far");
    routers[1].node.ip("route add 10.0.1.0/24 dev far");
    for (from, to) in [(&hosts[0], &hosts[1]), (&hosts[1], &hosts[0])] {
        let (channel, source) = ("232.1.1.1:5000", from.address("eth0"));
        let mut members = vec![(channel, to.source_receiver("eth0", channel, &[source]))];
        let groups = ["239.1.1.1:5000", "239.2.2.2:5000", "239.3.3.3:5000", "239.4.4.4:5000"];
        members.extend(groups.map(|group| (group, to.receiver("eth0", group))));
        for (group, member) in &members {
            let sender = from.sender("eth0", group);
            sender.wait_for_path(&[member]);
            sender.assert_delivery(&[member], 10, 1000);
        }
    }
}

#[test]
#[ignore = "boots a guest"]
fn wireguard_needs_no_gateway_and_no_configuration() {
    OLD.test(|net| plain_routes_carry_everything(net, &wireguard));
}

#[test]
#[ignore = "boots a guest"]
fn gre_needs_no_gateway_and_no_configuration() {
    OLD.test(|net| plain_routes_carry_everything(net, &link(GRE)));
}

#[test]
#[ignore = "boots a guest"]
fn ipip_needs_no_gateway_and_no_configuration() {
    OLD.test(|net| plain_routes_carry_everything(net, &link(IPIP)));
}
