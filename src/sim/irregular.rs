//! Adds the irregularities of real networks to a plan, such as odd addresses and mixed timers.

use std::net::Ipv4Addr;

use fastrand::Rng;

use super::numbers::{self, number};
use super::plan::{Kernel, NextHops, Plan, SegmentKind};
use crate::config::Profile;
use crate::types::Family;

/// The address that Docker gives every machine.
const DUPLICATE: u32 = Ipv4Addr::new(172, 17, 0, 1).to_bits();
/// The fast timers, three times as slow.
const SLOWER: &str = "{profile: fast, hello_interval: 900ms, holdtime: 600ms, rtx_interval: 750ms, \
                      echo_interval: 900ms, echo_rtx_interval: 300ms, bootstrap_period: 900ms, \
                      core_advertisement_period: 900ms}";

/// Each irregularity is drawn independently, so that every combination occurs.
pub(super) fn add_irregularities<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    let irregularities: [fn(&mut Plan<A>, &mut Rng); 7] =
        [addresses, next_hops, decoys, kernels, timers, off_subnet_hosts, limited_groups];
    for add in irregularities {
        if rng.u8(..3) == 0 {
            add(plan, rng);
        }
    }
}

/// Makes some routers plain ones, where the plan needs nothing that RFC 2189 lacks.
pub(super) fn mix_with_plain<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    let has_extension = |settings: &str| settings.contains("msnip") || settings.contains("border");
    let has_channels = plan.groups.iter().any(|group| number(group.address()) >> 24 == 232);
    if !A::IS_V6
        && plan.profile != Profile::Auto
        && !has_channels
        && !plan.routers.iter().any(|router| has_extension(&router.settings))
    {
        plan.routers.iter_mut().for_each(|router| router.is_plain = rng.u8(..3) == 0);
    }
}

/// Several addresses on a link, or none.
fn addresses<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    for port in &mut plan.ports {
        let (kind, own) = (plan.segments[port.segment].kind, port.address);
        let second = numbers::address(number(own) + 500);
        match rng.u8(..6) {
            _ if kind == SegmentKind::Tunnel => {}
            0 => port.addresses = vec![second, own],
            1 => port.addresses = vec![own, second],
            2 => port.addresses = vec![Plan::elsewhere(own), own],
            // Outside, borders that report from 0.0.0.0 could not be told apart.
            3 if !plan.hides_loopbacks && kind != SegmentKind::Outside => port.addresses.clear(),
            _ => {}
        }
    }
}

fn next_hops<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    // An introduction seeks only so many prefixes.
    let is_small = plan.routers.len() <= 12;
    for segment in plan.segments.iter_mut().filter(|link| link.kind == SegmentKind::Shared) {
        let is_pair = segment.ports.len() == 2;
        segment.is_point_to_point = is_pair && segment.hosts.is_empty() && rng.bool();
        segment.next_hops = match rng.u8(..4) {
            0 => NextHops::Loopback,
            1 => NextHops::Ipv6,
            2 if is_pair && is_small => NextHops::Unnamed,
            _ => NextHops::Usual,
        };
    }
}

/// Addresses that are unrouted, or that several routers have.
fn decoys<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    plan.has_default_routes = rng.bool();
    for (router, last) in plan.routers.iter_mut().zip(1..) {
        router.decoy =
            [None, Some(DUPLICATE), Some(0x0a00_0000 + last)][rng.usize(..3)].map(numbers::address);
    }
}

fn kernels<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    let choices = [Kernel::Forwards, Kernel::Refuses, Kernel::Filters];
    let kinds = rng.usize(2..=3);
    plan.routers.iter_mut().for_each(|router| router.kernel = choices[rng.usize(..kinds)]);
}

/// The two profiles differ 200-fold, and a mix takes that much longer to simulate, so it is rare.
fn timers<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    let other = match plan.profile {
        Profile::Fast => SLOWER,
        Profile::Rfc if plan.routers.len() <= 5 && rng.u8(..10) == 0 => "{profile: fast}",
        Profile::Rfc | Profile::Mesh | Profile::Auto => return,
    };
    plan.routers.iter_mut().for_each(|router| router.timers = rng.bool().then(|| other.to_owned()));
    if plan.profile == Profile::Fast {
        plan.slowest = serde_yaml::from_str(SLOWER).ok();
    }
}

/// Hosts outside their link's subnet, each with a route of its own.
fn off_subnet_hosts<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    for host in &mut plan.hosts {
        if plan.segments[host.segment].kind != SegmentKind::Outside && rng.bool() {
            host.address = Plan::elsewhere(host.address);
        }
    }
}

/// A group and a channel that boundaries, thresholds and low TTLs stop here and there.
fn limited_groups<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    plan.limited = [0xef02_0001, 0xe802_0001].map(numbers::group).into();
    let ranges = plan.families.list(|write| ["239.2.0.0/16", "232.2.0.0/16"].map(write).join(", "));
    plan.groups.extend(&plan.limited);
    for port in &mut plan.ports {
        match rng.u8(..8) {
            0 => port.settings.push(format!("boundary: [{ranges}]")),
            1 => port.settings.push(format!("ttl_threshold: {}", rng.u8(2..100))),
            _ => {}
        }
    }
    plan.hosts.iter_mut().for_each(|host| host.limited_ttl = [1, 3, 32, 255][rng.usize(..4)]);
}
