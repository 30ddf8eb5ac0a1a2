//! Limits, and messages that no good neighbour sends.

use std::net::Ipv4Addr;
use std::time::Duration;

use cbtd::wire::igmp::{self, Record, RecordType};
use cbtd::wire::ip::{CBT, IGMP, Packet};
use cbtd::wire::{checksum, msnip};

use crate::story::*;

/// r1 has one tree, for host 1, and these limits. Link 1 leads to r2, and link 3 to host 1.
fn limited(settings: &str) -> Story {
    let mut plan = in_a_row(routers(3));
    plan.routers[1].settings += settings;
    let mut story = Story::new(plan);
    story.join(1);
    story
}

fn stranger(story: &Story, link: SegmentId, number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(story.address(1, link).to_bits() + 100 + number)
}

fn cbt_from(source: Ipv4Addr, destination: Ipv4Addr, message: &Message) -> Vec<u8> {
    Packet { source, destination, protocol: CBT, ttl: 1, payload: &message.encode() }.encode()
}

#[test]
fn past_each_limit_the_excess_is_counted_and_the_existing_tree_stays() {
    type Flood = fn(&mut Story, u32);
    let report: Flood = |story, n| {
        story.forge_igmp(3, stranger(story, 3, 0), 1, &igmp::Message::V2Report(group(n)))
    };
    let source: Flood = |story, n| {
        let record = Record {
            kind: RecordType::Allow,
            group: group(1),
            sources: vec![stranger(story, 0, n)],
        };
        story.forge_igmp(3, stranger(story, 3, 0), 1, &igmp::Message::V3Report(vec![record]));
    };
    let join: Flood = |story, n| {
        let join = Join {
            tree: TreeKey::Group(group(n)),
            target: [192, 0, 2, 1].into(),
            originator: <Plan>::loopback(2),
        };
        story.forge(1, 2, 1, false, &Message::Join(join));
    };
    let hello: Flood = |story, n| {
        story.inject(
            1,
            1,
            &cbt_from(
                stranger(story, 1, n),
                ALL_CBT_ROUTERS.v4,
                &Message::Hello { preference: 255 },
            ),
        )
    };
    let solicitation: Flood = |story, n| {
        let message =
            igmp::Message::Msnip(msnip::Message::Solicitation { holdtime: 9, generation: 1 });
        story.forge_igmp(3, stranger(story, 3, n), 1, &message);
    };
    let subscription: Flood = |story, n| {
        let message = Message::Subscribe(
            cbtd::wire::extension::Subscription { holdtime: 9, ranges: vec![] }.into(),
        );
        story.inject(1, 1, &cbt_from(stranger(story, 1, n), <Plan>::loopback(1), &message));
    };
    let offer: Flood = |story, n| {
        let candidate = cbtd::wire::bootstrap::Candidate {
            core: cbtd::types::Core(stranger(story, 1, n)),
            holdtime: 9,
            priority: 1,
        };
        let message = Message::Advertisement(
            cbtd::wire::bootstrap::Advertisement { candidate, ranges: vec![] }.into(),
        );
        story.inject(1, 1, &cbt_from(candidate.core.0, <Plan>::loopback(1), &message));
    };
    for (settings, flood, counter, refused) in [
        ("limits: {groups: 10}", report, "group_limit", 91),
        ("limits: {memberships: 10}", report, "membership_limit", 91),
        ("limits: {sources: 10}", source, "source_limit", 90),
        ("limits: {pending_joins: 10}", join, "pending_join_limit", 90),
        // r2 is one.
        ("limits: {neighbors: 10}", hello, "neighbor_limit", 91),
        (
            "limits: {msnip_hosts: 10}\nmsnip: {ranges: 232.0.0.0/8}",
            solicitation,
            "msnip_host_limit",
            90,
        ),
        ("limits: {interest_subscribers: 10}", subscription, "interest_subscriber_limit", 90),
        (
            "limits: {bootstrap_set: 10}\nbootstrap: {candidate_bsr: {}}",
            offer,
            "bootstrap_set_limit",
            90,
        ),
        ("limits: {control_rate: 40}", join, "control_rate_limit", 90),
    ] {
        let mut story = limited(settings);
        (1..=100).for_each(|number| flood(&mut story, number));
        assert_eq!(story.count(1, counter), refused, "{settings}");
        story.run_for(seconds(300));
        assert_eq!(story.copies(0, 1), 1, "{settings}");
    }
}

#[test]
fn whoever_fills_a_table_leaves_room_for_a_host_on_another_link() {
    type Flood = fn(&mut Story, u32);
    let report: Flood = |story, n| {
        story.forge_igmp(3, stranger(story, 3, 0), 1, &igmp::Message::V2Report(group(n)))
    };
    let forged_reports: Flood = |story, n| {
        story.forge_igmp(3, stranger(story, 3, n % 100), 1, &igmp::Message::V2Report(group(n)))
    };
    let source: Flood = |story, n| {
        let sources = vec![stranger(story, 0, 0)];
        let record = Record { kind: RecordType::Allow, group: group(n), sources };
        story.forge_igmp(3, stranger(story, 3, 0), 1, &igmp::Message::V3Report(vec![record]));
    };
    let join: Flood = |story, n| {
        let (tree, target) = (TreeKey::Group(group(n)), [192, 0, 2, 1].into());
        let join = Join { tree, target, originator: <Plan>::loopback(0) };
        story.forge(0, 0, 1, false, &Message::Join(join));
    };
    for (limit, flood, counter) in [
        ("groups", report, "group_limit"),
        ("groups", forged_reports, "group_limit"),
        ("groups", join, "group_limit"),
        ("memberships", report, "membership_limit"),
        ("memberships", forged_reports, "membership_limit"),
        ("sources", source, "source_limit"),
        ("pending_joins", join, "pending_join_limit"),
    ] {
        let mut plan = in_a_row(routers(3));
        let near = behind(&mut plan, 1);
        let link = plan.hosts[near].segment;
        plan.routers[1].settings += &format!("limits: {{{limit}: 256}}");
        let mut story = Story::new(plan);
        (1..=300).for_each(|number| flood(&mut story, number));
        let refused = story.count(1, counter);
        assert!(refused > 0, "{limit}");

        // Host 2's join comes by way of r2.
        story.join(2);
        assert_eq!(story.copies(0, 2), 1, "{limit}");
        let sources = vec![stranger(&story, 0, 1)];
        let record = Record { kind: RecordType::Allow, group: group(301), sources };
        let (host, refused) = (stranger(&story, link, 0), story.count(1, counter));
        story.forge_igmp(link, host, 1, &igmp::Message::V3Report(vec![record]));
        assert_eq!(story.count(1, counter), refused, "{limit}");
    }
}

#[test]
fn cbt_from_off_the_link_is_refused() {
    let mut story = limited("");
    let join = story.join_from(2);
    story.inject(1, 1, &cbt_from([192, 0, 2, 1].into(), ALL_CBT_ROUTERS.v4, &join));
    assert_eq!(story.count(1, "not_a_neighbor"), 1);
    assert_eq!(story.router(1).unwrap().tree_peers(TREE).children, []);
}

#[test]
fn the_allow_lists_keep_a_bsr_and_a_core_out() {
    for (list, bsr, learned) in [("allow_bsrs", 1, 2), ("allow_cores", 2, 1)] {
        let mut plan = Plan::new(Profile::Fast, 3);
        plan.routers[0].settings = format!("bootstrap: {{{list}: {}}}", <Plan>::loopback(1));
        let mut story = Story::cold(in_a_row(plan));
        story.run_for(seconds(9));
        assert!(story.count(0, "not_allowed") > 0);
        assert_eq!(story.router(0).unwrap().table().cores().learned().len(), learned);
        assert_eq!(
            story.router(0).unwrap().bootstrap().bsr.unwrap().address,
            <Plan>::loopback(bsr)
        );
    }
}

/// Replays the network's own messages at random routers, with addresses swapped and bytes changed,
/// and with the checksums repaired so that they reach the logic.
#[test]
fn no_sequence_of_messages_makes_a_router_panic_or_spin() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut plan = Plan { groups: vec![GROUP], ..Plan::new(Profile::Fast, 4) };
        plan.link(Shared, &[0, 1, 2]);
        plan.link(Tunnel, &[2, 3]);
        plan.link(Shared, &[3, 1]);
        (0..4).for_each(|router| _ = behind(&mut plan, router));
        plan.hosts[0].uses_msnip = true;
        plan.configure_all("msnip: {ranges: 224.0.0.0/4}");
        let outside = plan.link(Outside, &[3]);
        plan.routers[3].settings += &format!("border: {{upstream: s{outside}}}");
        let channel = cbtd::types::Channel {
            source: plan.hosts[0].address,
            group: "232.1.1.1".parse().unwrap(),
        };
        let ports = plan.ports.len();
        let (mut story, mut seen) = (Story::cold(plan), Vec::new());
        for _ in 0..600 {
            let key = if rng.bool() { TREE } else { TreeKey::Channel(channel) };
            match rng.u8(..40) {
                0 => story.apply(Action::Carrier(rng.usize(..ports), rng.u8(..4) > 0)),
                1..4 => story.apply(Action::Membership(rng.usize(..4), key, rng.bool())),
                _ => story.run_for(Duration::from_millis(rng.u64(..20))),
            }
            seen.extend(story.frames());
            let Some(frame) = rng.choice(&seen) else { continue };
            let (mut packet, mut payload) = (frame.packet(), frame.packet().payload.to_vec());
            for _ in 0..rng.u8(..3) {
                let at = rng.usize(..payload.len());
                payload[at] = [0, 1, 255, rng.u8(..), payload[at].wrapping_add(1)][rng.usize(..5)];
            }
            checksum::fill(&mut payload, 2);
            let port = story.plan.ports[rng.usize(..story.plan.ports.len())].clone();
            let neighbor = rng.choice(&story.plan.segments[port.segment].ports).unwrap();
            packet.source = story.plan.ports[*neighbor].address;
            packet.destination =
                [packet.destination, port.address, ALL_CBT_ROUTERS.v4][rng.usize(..3)];
            assert!([CBT, IGMP].contains(&packet.protocol));
            story.inject(
                port.segment,
                port.router,
                &Packet { payload: &payload, ..packet }.encode(),
            );
        }
        let start = story.now();
        story.run_for(seconds(3));
        assert_eq!(
            story.now() - start,
            seconds(3),
            "seed {seed}: the world stopped on a violation"
        );
    }
}

#[test]
fn many_msnip_hosts_with_many_groups_are_served_a_few_at_a_time() {
    let mut story = limited("msnip: {ranges: 239.0.0.0/8}");
    let solicitation =
        igmp::Message::Msnip(msnip::Message::Solicitation { holdtime: 60, generation: 1 });
    for host in 0..500 {
        story.forge_igmp(3, stranger(&story, 3, host), 1, &solicitation);
    }
    for number in 1..=1000 {
        story.forge_igmp(3, stranger(&story, 3, 0), 1, &igmp::Message::V2Report(group(number)));
    }
    assert!(story.count(1, "backlog_limit") > 0);
    let mut told = std::collections::BTreeSet::new();
    for _ in 0..1000 {
        story.run_for(MOMENT);
        let before = told.len();
        for frame in story.frames() {
            if let Some(igmp::Message::Msnip(msnip::Message::Report(records))) = frame.igmp() {
                told.extend(records.iter().map(|(_, group)| (frame.packet().destination, *group)));
            }
        }
        assert!(told.len() - before < 30_000);
    }
    assert_eq!(told.len(), 500 * 1001);
}
