//! Validates the rules of a configuration that span several keys.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::index::{Names, PrefixSet};
use super::{
    Border, Config, CoreRange, Encapsulation, Interface, InterfaceType, Mesh, Origin, Protocol,
};
use crate::types::{Net, is_routable};
use crate::wire::dvmrp;
use crate::wire::igmp::Version;

/// The key at fault, with its parts joined by dots, and what is wrong with it.
type Fault = (String, String);

/// A list of ranges must fit in one message at MTU 576.
const MAX_RANGES: usize = 64;

/// A list of IPv6 ranges must fit in one message at MTU 1280.
const MAX_IPV6_RANGES: usize = 48;

fn require(
    covers_range: bool,
    key: impl Into<String>,
    problem: impl Into<String>,
) -> Result<(), Fault> {
    if covers_range { Ok(()) } else { Err((key.into(), problem.into())) }
}

fn is_same_family(a: IpAddr, b: IpAddr) -> bool {
    a.is_ipv6() == b.is_ipv6()
}

fn wrong_family(role: &str, root: IpAddr, range: &Net<IpAddr>) -> String {
    let family = if range.addr().is_ipv6() { "IPv6" } else { "IPv4" };
    format!("expected an {family} address as the {role} of {range}, found {root}")
}

/// Checks the entries under the key `list`, each of which maps ranges to a core or an RP.
fn check_roots<'a>(
    entries: impl Iterator<Item = (&'a [Net<IpAddr>], &'a IpAddr)>,
    list: &str,
    role: &str,
) -> Result<(), Fault> {
    let mut ranges = BTreeMap::new();
    for (index, (groups, address)) in entries.enumerate() {
        let key = format!("{list}.{index}.groups");
        require(!groups.is_empty(), &key, "expected at least one range")?;
        for range in groups {
            let fits = is_same_family(*address, range.addr());
            require(fits, format!("{list}.{index}.address"), wrong_family(role, *address, range))?;
            let first = *ranges.entry(range).or_insert(address);
            require(first == address, &key, format!("{range} already has the {role} {first}"))?;
        }
    }
    Ok(())
}

/// `backups` holds the backup of each range in the earlier entries.
fn check_backup(
    config: &Config<IpAddr>,
    backups: &mut BTreeMap<Net<IpAddr>, Option<IpAddr>>,
    entry: &CoreRange<IpAddr>,
) -> Result<(), Fault> {
    let agrees = (entry.groups.iter())
        .all(|range| *backups.entry(*range).or_insert(entry.backup) == entry.backup);
    require(agrees, "", "another entry has one of these ranges, with another backup")?;
    let Some(backup) = entry.backup else { return Ok(()) };
    let problem = "expected another router's address, of the same family as `address`";
    require(is_same_family(backup, entry.address) && backup != entry.address, "", problem)?;
    require(config.mesh.is_none(), "", "a mesh replaces only the cores that it has chosen itself")?;
    let problem =
        "a backup needs pulses: use `timers.profile: auto`, or set `timers.pulse_interval`";
    require(config.timers.has_pulses(), "", problem)
}

pub(super) fn check(config: &Config<IpAddr>) -> Result<(), Fault> {
    let problem = "expected at least one interface, such as {name: eth1}; without `interfaces`, a file needs `mesh`";
    require(!config.interfaces.is_empty() || config.mesh.is_some(), "interfaces", problem)?;
    config.mesh.iter().try_for_each(|mesh| check_mesh(config, mesh))?;
    Names::check_glob_work(config).map_err(|problem| ("interfaces".to_owned(), problem))?;
    let (v4, v6) = (config.ssm_ranges_of::<Ipv4Addr>(), config.ssm_ranges_of::<Ipv6Addr>());
    let ssm = PrefixSet::new(v4.iter().map(Net::any).chain(v6.iter().map(Net::any)));
    let mut taken = Taken::default();
    for (index, interface) in config.interfaces.iter().enumerate() {
        let result = check_interface(&ssm, &taken, interface);
        taken.add(interface);
        result.map_err(|(key, problem)| (format!("interfaces.{index}.{key}"), problem))?;
    }
    for (index, interface) in config.interfaces.iter().enumerate() {
        for (at, origin) in interface.from.iter().flatten().enumerate() {
            let Origin::Interface(pattern) = origin else { continue };
            // A mesh also uses devices that are not listed.
            let is_known = |name| {
                taken.names.find(name).is_some()
                    || config.is_upstream(name)
                    || config.mesh.is_some()
            };
            let problem = format!("no entry of `interfaces` matches \"{pattern}\"");
            require(
                pattern.as_name().is_none_or(is_known),
                format!("interfaces.{index}.from.{at}"),
                problem,
            )?;
        }
    }
    let cores = config.cores.iter().map(|core| (&core.groups[..], &core.address));
    check_roots(cores, "cores", "core")?;
    let mut backups = BTreeMap::new();
    for (index, entry) in config.cores.iter().enumerate() {
        check_backup(config, &mut backups, entry)
            .map_err(|(_, problem)| (format!("cores.{index}.backup"), problem))?;
    }
    for (index, route) in config.routes.iter().enumerate() {
        let has_next_hop = route.interface.is_some() || route.via.is_some();
        require(has_next_hop, format!("routes.{index}"), "expected `interface` or `via`")?;
        if let Some(via) = route.via {
            let key = format!("routes.{index}.via");
            let is_tunnel = taken.remotes.contains(&via);
            let problem = "expected an address of the family of `prefix`, or a tunnel's `remote`";
            require(is_tunnel || is_same_family(via, route.prefix.addr()), &key, problem)?;
            let problem = "a link-local next hop needs `interface`";
            require(is_routable(via) || route.interface.is_some(), key, problem)?;
        }
        if let Some(name) = &route.interface {
            let problem = format!("no entry of `interfaces` matches {name:?}");
            let interface = taken.names.find(name);
            require(
                interface.is_some() || config.is_upstream(name),
                format!("routes.{index}.interface"),
                problem,
            )?;
            let remote = interface.and_then(|interface| interface.remote);
            let fits = remote.is_none() || route.via.is_none() || route.via == remote;
            require(fits, format!("routes.{index}.via"), "a tunnel leads only to its `remote`")?;
        }
    }
    let problem =
        format!("expected at most {MAX_RANGES} ranges, which is what one Group Map holds");
    require(config.msnip.ranges.len() <= MAX_RANGES, "msnip.ranges", problem)?;
    let is_ipv4 = config.msnip.ranges.iter().all(|range| range.addr().is_ipv4());
    require(is_ipv4, "msnip.ranges", "MSNIP is defined for IPv4 only")?;
    if let Some(candidate) = config.bootstrap().candidate_core {
        let ipv6 = candidate.groups.iter().filter(|range| range.addr().is_ipv6()).count();
        let problem = format!("expected at most {MAX_IPV6_RANGES} IPv6 ranges");
        require(ipv6 <= MAX_IPV6_RANGES, "bootstrap.candidate_core.groups", problem)?;
        if let Some((core, first)) = candidate.address.zip(candidate.groups.first()) {
            let fits = candidate.groups.iter().any(|range| is_same_family(core, range.addr()));
            require(fits, "bootstrap.candidate_core.address", wrong_family("core", core, first))?;
        }
        let fits = (1..=MAX_RANGES).contains(&candidate.groups.len());
        let problem = format!("expected 1 to {MAX_RANGES} ranges");
        require(fits, "bootstrap.candidate_core.groups", problem)?;
    }
    for (index, border) in config.border.iter().enumerate() {
        let place =
            if config.border.len() > 1 { format!("border.{index}") } else { "border".into() };
        let result = check_border(config, &config.border[..index], border);
        result.map_err(|(key, problem)| (format!("{place}.{key}"), problem))?;
    }
    let length = config.control_socket.as_os_str().len();
    require((1..108).contains(&length), "control_socket", "expected a path of 1 to 107 bytes")?;
    check_timers(config)
}

fn check_border(config: &Config<IpAddr>, earlier: &[Border], border: &Border) -> Result<(), Fault> {
    let name = border.upstream.parse::<super::Pattern>().ok();
    let problem = "expected the name of one interface";
    require(name.is_some_and(|name| name.as_name().is_some()), "upstream", problem)?;
    if let Some(settings) = config.interface(&border.upstream) {
        if settings.kind == InterfaceType::Tunnel {
            let problem = "a tunnel leads to a CBT router, so it cannot be the outside, except with `protocol: dvmrp`";
            require(border.protocol == Protocol::Dvmrp, "upstream", problem)?;
            let is_ipv4_ipip = settings.udp_port().is_none()
                && settings.local.is_some_and(|local| local.is_ipv4());
            require(is_ipv4_ipip, "upstream", "a DVMRP tunnel is IP-in-IP between IPv4 addresses")?;
        }
        let problem = "programs there belong to the outside, so it cannot serve them";
        require(!settings.has_programs(), "upstream", problem)?;
        let is_named = settings.name.as_name().is_some();
        let problem = "the outside takes no `relay`";
        require(settings.relay.is_empty() || !is_named, "upstream", problem)?;
    }
    let problem = "this key needs `protocol: pim`";
    require(border.rps.is_empty() || border.protocol == Protocol::Pim, "rps", problem)?;
    check_roots(border.rps.iter().map(|rp| (&rp.groups[..], &rp.address)), "rps", "RP")?;
    let problem = "this key needs `protocol: pim` or `protocol: dvmrp`";
    let is_routed = border.protocol != Protocol::Igmp;
    require(border.advertise.is_empty() || is_routed, "advertise", problem)?;
    for prefix in &border.advertise {
        let holds_senders = prefix.prefix_len() > 0 && !prefix.addr().is_multicast();
        let problem = format!(
            "expected the prefixes of the domain's senders, such as 10.1.0.0/16, found {prefix}"
        );
        require(holds_senders, "advertise", problem)?;
        let fits = prefix.addr().is_ipv4() && prefix.prefix_len() >= dvmrp::SHORTEST;
        let problem = format!("DVMRP carries IPv4 prefixes of at least 8 bits, and not {prefix}");
        require(fits || border.protocol != Protocol::Dvmrp, "advertise", problem)?;
    }
    let problem = "an earlier entry has it already";
    require(earlier.iter().all(|other| other.upstream != border.upstream), "upstream", problem)?;
    let problem = "an earlier entry has no `groups`, and so takes them all";
    require(earlier.iter().all(|other| !other.groups.is_empty()), "upstream", problem)?;
    let problem = "the router stands in one election, so only the first entry takes this key";
    require(earlier.is_empty() || border.designated.is_none(), "designated", problem)?;
    require(earlier.is_empty() || border.preference == u8::MAX, "preference", problem)
}

fn check_mesh(config: &Config<IpAddr>, mesh: &Mesh) -> Result<(), Fault> {
    let problem = "expected `key_file`, with a key from `cbtd keygen`, or else `over` with a VPN's device, or `plaintext: true`";
    require(mesh.key_file.is_some() || mesh.plaintext || mesh.over.is_some(), "mesh", problem)?;
    let problem = "a mesh with `key_file` is encrypted";
    require(mesh.key_file.is_none() || !mesh.plaintext, "mesh.plaintext", problem)?;
    require(config.bootstrap.is_none(), "bootstrap", "a mesh chooses its cores itself")?;
    let is_free = config.interfaces.iter().all(|interface| interface.udp_port() != Some(mesh.port));
    let problem =
        format!("a tunnel has UDP port {} too; give one of them another `port`", mesh.port);
    require(is_free, "mesh", problem)?;
    let problem = "a mesh needs a `hello_interval` of at most 1s, as `profile: mesh` and `profile: fast` have";
    require(config.timers.hello_interval <= Duration::from_secs(1), "timers", problem)
}

/// The names, addresses and tunnel ends that earlier entries of `interfaces` have taken.
#[derive(Default)]
struct Taken<'a> {
    names: Names<'a>,
    addresses: BTreeSet<Net<IpAddr>>,
    remotes: BTreeSet<IpAddr>,
}

impl<'a> Taken<'a> {
    fn add(&mut self, interface: &'a Interface<IpAddr>) {
        self.names.add(interface);
        self.addresses.extend(&interface.address);
        self.remotes.extend(interface.remote);
    }
}

fn check_interface(
    ssm: &PrefixSet,
    earlier: &Taken,
    entry: &Interface<IpAddr>,
) -> Result<(), Fault> {
    let name = entry.name.as_name();
    if let Some(other) = earlier.names.shadowing(&entry.name) {
        let problem =
            format!("the earlier entry \"{}\" matches it, and the first match counts", other.name);
        return Err(("name".into(), problem));
    }
    let (is_tap, is_tunnel) =
        (entry.kind == InterfaceType::Tap, entry.kind == InterfaceType::Tunnel);
    require(name.is_some() || !(is_tap || is_tunnel), "name", "expected a name, not a glob")?;
    let fits = is_tunnel || name.is_none_or(|name| name.len() < 16);
    require(fits, "name", "Linux allows at most 15 bytes in an interface name")?;
    let is_illegal = is_tap && name.is_some_and(|name| name.contains(['%', ':']));
    require(!is_illegal, "name", "Linux allows neither % nor : in the name of a TAP device")?;
    let is_taken = entry.address.iter().any(|address| earlier.addresses.contains(address));
    require(!is_taken || !is_tap, "address", "another TAP port has it already")?;
    let ipv6 = entry.address.iter().filter(|address| address.addr().is_ipv6()).count();
    let fits = ipv6 <= 1 && entry.address.len() - ipv6 <= 1;
    require(fits, "address", "expected at most one address of each family")?;
    let link_local: Net<IpAddr> = "fe80::/10".parse().expect("it is a prefix");
    for (index, prefix) in entry.neighbors.iter().enumerate() {
        let fits = prefix.addr().is_ipv4()
            || prefix.contains(&link_local.addr())
            || link_local.contains(&prefix.addr());
        let problem = "IPv6 routers speak from link-local addresses; expected one in fe80::/10";
        require(fits, format!("neighbors.{index}"), problem)?;
    }
    let is_udp = entry.encapsulation == Some(Encapsulation::Udp);
    for (key, is_given, is_allowed, is_needed, owner) in [
        ("address", !entry.address.is_empty(), is_tap, is_tap, "type: tap"),
        ("local", entry.local.is_some(), is_tunnel, is_tunnel, "type: tunnel"),
        ("remote", entry.remote.is_some(), is_tunnel, is_tunnel, "type: tunnel"),
        ("encapsulation", entry.encapsulation.is_some(), is_tunnel, false, "type: tunnel"),
        (
            "local_apps",
            entry.local_apps.is_some(),
            entry.kind == InterfaceType::Packet,
            false,
            "type: packet",
        ),
        ("port", entry.port.is_some(), is_udp, false, "encapsulation: udp"),
        ("remote_port", entry.remote_port.is_some(), is_udp, false, "encapsulation: udp"),
    ] {
        require(is_given || !is_needed, key, format!("`{owner}` needs this key"))?;
        require(!is_given || is_allowed, key, format!("only `{owner}` takes this key"))?;
    }
    if is_tunnel {
        let fits =
            entry.local.zip(entry.remote).is_some_and(|(near, far)| is_same_family(near, far));
        require(fits, "remote", "expected an address of the family of `local`")?;
        require(entry.local != entry.remote, "remote", "expected an address other than `local`")?;
        require(entry.any_ttl.is_none(), "any_ttl", "a tunnel has no hosts")?;
        require(!entry.hosts_only, "hosts_only", "a tunnel leads to a router, not to hosts")?;
        require(entry.static_groups.is_empty(), "static_groups", "a tunnel has no hosts")?;
        let problem = "a tunnel has no hosts; relayed groups cross it by themselves";
        require(entry.relay.is_empty(), "relay", problem)?;
        let is_new = entry.remote.is_none_or(|remote| !earlier.remotes.contains(&remote));
        require(is_new, "remote", "another tunnel already leads there")?;
    }
    let problem = "it filters what is relayed, so this interface needs `relay` too, such as `relay: [mdns, ssdp]`";
    require(entry.services.is_none() || !entry.relay.is_empty(), "services", problem)?;
    let problem = "the router would take what it sends for this machine's programs'";
    require(!entry.masquerade || !entry.has_programs(), "masquerade", problem)?;
    require(!entry.masquerade || !is_tunnel, "masquerade", "a tunnel has no address inside")?;
    let [boundary, groups] =
        [&entry.boundary, &entry.groups].map(|list| PrefixSet::new(list.clone()));
    for (index, join) in entry.static_groups.iter().enumerate() {
        let problem = if boundary.covers_range(&join.range) {
            "is inside this interface's boundary"
        } else if !entry.groups.is_empty() && !groups.overlaps(&join.range) {
            "is outside this interface's `groups`"
        } else if join.source.is_none() && ssm.covers_range(&join.range) {
            "is inside `ssm_ranges`, where a member must name a source"
        } else {
            continue;
        };
        return Err((format!("static_groups.{index}"), format!("{join} {problem}")));
    }
    let igmp = &entry.igmp;
    let tenth = Duration::from_millis(100);
    require(igmp.query_interval >= tenth * 2, "igmp.query_interval", "expected at least 200ms")?;
    let fits = (tenth..igmp.query_interval).contains(&igmp.response_interval());
    let problem = "expected at least 100ms, and less than `query_interval`";
    require(fits, "igmp.query_response_interval", problem)?;
    let fits = igmp.last_member_query_interval >= tenth;
    require(fits, "igmp.last_member_query_interval", "expected at least 100ms")?;
    let fits = igmp.version != Version::V1 || igmp.query_interval > Duration::from_secs(10);
    require(fits, "igmp.query_interval", "expected more than the 10s that version 1 hosts take")
}

fn check_timers(config: &Config<IpAddr>) -> Result<(), Fault> {
    let t = &config.timers;
    for (name, value, other_name, other) in [
        ("join_timeout", t.join_timeout, "rtx_interval", t.rtx_interval),
        ("transient_timeout", t.transient_timeout, "rtx_interval", t.rtx_interval),
        ("cache_del_timer", t.cache_del_timer, "holdtime", t.holdtime),
        ("group_expire_time", t.group_expire_time, "echo_interval", t.echo_interval),
        ("expected_reply_time", t.expected_reply_time, "echo_interval", t.echo_interval),
        ("bootstrap_timeout", t.bootstrap_timeout, "bootstrap_period", t.bootstrap_period),
    ] {
        let other_text = humantime::format_duration(other);
        let problem = format!("expected more than `{other_name}`, which is {other_text}");
        require(value > other, format!("timers.{name}"), problem)?;
    }
    Ok(())
}
