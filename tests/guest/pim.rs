//! A PIM border against FRR and pimd.
//!
//! ```text
//! the stub domain --- near --- rp --- far     `near` is 192.0.2.254, and `far` is 10.99.2.2.
//! ```
//!
//! All that the two routers know of the domain is a unicast route.

use std::fs::{self, File};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::GROUP;
use crate::boot::OLD;
use crate::support::shapes::SLOW_TICKS;
use crate::support::{
    Capture, Frame, Net, Node, Receiver, Sender, Stream, Stub, finish, wait_within,
};

const RP: &str = "10.99.2.1";
const CHANNEL: &str = "232.1.1.1:5000";
const OUTWARD: &str = "239.2.2.2:5000";
/// Emulation is slow, and pimd may wait for its next Hello and its next join.
const LONG: Duration = Duration::from_secs(150);
/// With these, a dead border is missed within seconds, and a stopped Register is tried again as soon.
const BRISK: &str = "{holdtime: 1s, hello_interval: 2s, echo_interval: 4s}";

#[derive(Clone, Copy)]
enum Make {
    Frr,
    Pimd,
}

/// One of the routers outside.
struct Peer {
    node: Node,
    make: Make,
    folder: std::path::PathBuf,
    pimd: Option<Child>,
}

impl Peer {
    fn start(net: &Net, node: Node, make: Make) -> Self {
        let mut peer = Self { node, make, folder: net.folder().to_owned(), pimd: None };
        peer.node.sysctl("net.ipv4.ip_forward", "1");
        if let Make::Frr = make {
            let script = "getent passwd frr || { groupadd -r frrvty; useradd -r -U -G frrvty frr; }
                rm -rf /run/frr/$0; install -d -o frr -g frr /run/frr/$0 /etc/frr/$0
                touch /etc/frr/$0/vtysh.conf; /usr/lib/frr/zebra -d -N $0 -P 0 -f /dev/null &>/dev/null";
            finish(peer.node.command("bash").args(["-ec", script, &peer.node.name])).success();
        }
        peer.restart();
        peer
    }

    fn restart(&mut self) {
        if let Some(mut old) = self.pimd.take() {
            old.kill().and_then(|()| old.wait()).unwrap();
        }
        let name = &self.node.name;
        let (program, file, text, arguments) = match self.make {
            Make::Frr => {
                let each =
                    ["eth0", "eth1"].map(|name| format!("interface {name}\n ip pim\n ip igmp\n"));
                let text = format!("log stdout\nip pim rp {RP} 239.0.0.0/8\n{}", each.concat());
                (
                    "/usr/lib/frr/pimd",
                    format!("/etc/frr/{name}/pimd.conf"),
                    text,
                    format!("-N {name} -P 0 -f"),
                )
            }
            Make::Pimd => {
                let text = format!("rp-address {RP} 239.0.0.0/8\n");
                ("pimd", format!("/run/{name}.conf"), text, "-f -c".to_owned())
            }
        };
        fs::write(&file, text).unwrap();
        let log = File::create(self.folder.join(format!("{name}.log"))).unwrap();
        let mut command = self.node.command(program);
        command.args(arguments.split(' ')).arg(file).stdin(Stdio::null());
        self.pimd = Some(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }
}

struct World {
    stub: Stub,
    near: Peer,
    _rp: Peer,
    far: Node,
    /// The link between the borders and `near`.
    link: Capture,
}

impl World {
    fn new(net: &Net, make: Make, borders: u8, timers: &str) -> Self {
        let [near, rp, far] = ["near", "rp", "far"].map(|name| net.node(name));
        let keys = format!("protocol: pim, rps: {{groups: 239.0.0.0/8, address: {RP}}}");
        let stub = Stub::new(net, borders, timers, &keys);
        stub.outside.attach((&near, "eth0", "192.0.2.254/24"));
        net.link((&near, "eth1", "10.99.1.1/24"), (&rp, "eth0", "10.99.1.2/24"));
        net.link((&rp, "eth1", &format!("{RP}/24")), (&far, "eth0", "10.99.2.2/24"));
        let hops = String::from_iter((1..=borders).map(|n| format!(" nexthop via 192.0.2.{n}")));
        near.batch(&format!("route add 10.99.2.0/24 via 10.99.1.2\nroute add 10.0.0.0/16{hops}"));
        rp.batch("route add 192.0.2.0/24 via 10.99.1.1\nroute add 10.0.0.0/16 via 10.99.1.1");
        far.ip(&format!("route add default via {RP}"));
        // Linux forwards a checksum that it has left unfinished as it is, in a Register too.
        far.disable_offloads("eth0");
        let link = near.capture("eth0");
        let [rp, near] = [rp, near].map(|node| Peer::start(net, node, make));
        Self { stub, near, _rp: rp, far, link }
    }

    /// A group, and with `has_channels` a channel, in each direction.
    fn flows(&self, has_channels: bool) -> Vec<(Sender, Receiver)> {
        let (inside, far) = (&self.stub.host, &self.far);
        let mut flows = Vec::new();
        for (from, to, group) in [(far, inside, GROUP), (inside, far, OUTWARD)] {
            flows.push((from.sender("eth0", group), to.receiver("eth0", group)));
            if has_channels {
                let receiver = to.source_receiver("eth0", CHANNEL, &[from.address("eth0")]);
                flows.push((from.sender("eth0", CHANNEL), receiver));
            }
        }
        flows
    }

    /// Waits until each flow has delivered for a second, and then holds it to exactly one copy.
    ///
    /// It also waits until the RP has stopped the Registers. An RP that changes to the native copies
    /// within a burst passes on both copies of some datagrams, or neither.
    #[track_caller]
    fn assert_flows(&self, when: &str, flows: &[(Sender, Receiver)]) {
        let start = Instant::now();
        for (sender, receiver) in flows {
            let (group, mut in_a_row) = (sender.socket.peer_addr().unwrap(), 0);
            wait_within(LONG, &format!("{} reaches {group} {when}", sender.address), || {
                self.link.clear();
                flows.iter().for_each(|(other, _)| drop(other.send(1000)));
                let is_settled = receiver.drain() == 1 && self.link.count(is_register) == 0;
                in_a_row = if is_settled { in_a_row + 1 } else { 0 };
                in_a_row == 5
            });
        }
        println!("{when}: all deliver after {:?}", start.elapsed());
        for (sender, receiver) in flows {
            receiver.drain();
            sender.assert_delivery(&[receiver], 40, 1472);
        }
    }

    /// Waits until a round of packets from all `senders` leaves the link to the outside unused.
    fn wait_for_prunes(&self, senders: &[Sender]) {
        wait_within(LONG, "nothing crosses any more", || {
            self.link.clear();
            // The border still gets the data of the senders inside, which is the control.
            let before = self.stub.borders[0].received();
            senders.iter().for_each(|sender| drop(sender.send(1000)));
            std::thread::sleep(Duration::from_secs(1));
            self.stub.borders[0].received() > before
                && self.link.count(|frame| frame.is_udp() || is_register(frame)) == 0
        });
    }
}

/// A Register with one of the tests' large datagrams, or the first fragment of one.
fn is_register(frame: &Frame) -> bool {
    frame.protocol() == Some(103) && frame.bytes.len() > 500
}

fn crosses_prunes_and_heals(net: &Net, make: Make, has_channels: bool) -> World {
    let mut world = World::new(net, make, 1, SLOW_TICKS);
    let flows = world.flows(has_channels);
    world.assert_flows("at first", &flows);
    let border = &world.stub.borders[0];
    border.wait_for_outside(
        "flows",
        json!({"source": "10.0.1.2", "group": "239.2.2.2", "state": "sent"}),
    );
    ["239.1.1.1", "239.2.2.2"].into_iter().for_each(|group| border.wait_for_no_fault(group));
    // pimd's first IGMP query has a wrong checksum.
    let is_excused = |row: &Value| matches!(make, Make::Pimd) && row["reason"] == "bad_checksum";
    assert_eq!(
        border.sum_counters(|row| row["counter"] == "messages_malformed" && !is_excused(row)),
        0
    );

    world.stub.borders[0].restart();
    world.assert_flows("after the border's restart", &flows);
    world.stub.borders[0].stop();
    std::thread::sleep(Duration::from_secs(2));
    world.stub.borders[0].restart();
    world.assert_flows("after the border has said goodbye and come back", &flows);
    world.near.restart();
    world.assert_flows("after the neighbour's restart", &flows);

    let senders = Vec::from_iter(flows.into_iter().map(|(sender, _)| sender));
    world.wait_for_prunes(&senders);
    world.stub.borders[0].wait_for_finding("239.2.2.2", "unwanted_outside", false);
    world
}

#[test]
#[ignore = "boots a guest"]
fn groups_and_channels_cross_to_and_from_frr() {
    OLD.test_for(LONG * 4, |net| {
        let world = crosses_prunes_and_heals(net, Make::Frr, true);
        // FRR's own traceroute, from outside to the sender inside.
        let trace = finish(world.far.command("mtracebis").arg("10.0.1.2")).success();
        let hops = Vec::from_iter(trace.lines().filter(|line| line.trim().starts_with('-')));
        assert!(
            hops.len() >= 4 && hops[2].contains("192.0.2.1") && hops[3].contains("10.0.11.1"),
            "{trace}"
        );
    });
}

#[test]
#[ignore = "boots a guest"]
fn groups_cross_to_and_from_pimd() {
    OLD.test_for(LONG * 4, |net| drop(crosses_prunes_and_heals(net, Make::Pimd, false)));
}

#[test]
#[ignore = "boots a guest"]
fn the_second_border_takes_over_from_a_dead_one() {
    OLD.test_for(LONG * 4, |net| {
        let mut world = World::new(net, Make::Frr, 2, BRISK);
        let flows = world.flows(false);
        world.assert_flows("at first", &flows);

        let streams = Vec::from_iter(flows.into_iter().map(|(from, to)| Stream::start(from, to)));
        streams.iter().for_each(Stream::wait_for_flow);
        // Each comes back as the one that stands by. Whichever of them FRR has joined, it dies once
        // soon after the other has started, and FRR's periodic joins are a minute apart.
        for (dead, heir) in [(0, 1), (1, 0), (0, 1)] {
            world.stub.borders[dead].kill();
            world.stub.borders[heir].wait_for_row(
                "border",
                "upstream",
                "up0",
                json!({"state": "forwarding"}),
            );
            streams.iter().for_each(|stream| stream.run_for(Duration::from_secs(1)));
            world.stub.borders[dead].restart();
            world.stub.borders[dead]
                .wait_for_outside("neighbors", json!({"neighbor": "192.0.2.254"}));
            streams.iter().for_each(|stream| stream.run_for(Duration::from_secs(5)));
            world.link.clear();
        }
        for stream in &streams {
            stream.assert_duplicates_within(Duration::from_secs(1));
        }

        // The route stays with a standby border that is dead for longer than PIM's holdtime.
        world.near.node.ip("route replace 10.0.0.0/16 via 192.0.2.1");
        world.stub.borders[0].kill();
        wait_within(LONG, "the dead border's own Hellos have expired", || {
            let neighbors = &world.stub.borders[1].show("border")[0]["neighbors"];
            neighbors.as_array().unwrap().iter().all(|row| row["neighbor"] != "192.0.2.1")
        });
        streams.iter().for_each(Stream::wait_for_flow);
        drop(streams);
        let (host, far) = (&world.stub.host, &world.far);
        let member = far.source_receiver("eth0", CHANNEL, &[host.address("eth0")]);
        world.assert_flows(
            "when it is joined after that",
            &[(host.sender("eth0", CHANNEL), member)],
        );
    });
}
