//! Deserializers for single values. Each takes the usual spellings, and its error says what it
//! expected.

use std::fmt;
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::types::{Address, Group, Net, is_routable, is_unicast};
use crate::wire::discovery::Services;

/// Reads one scalar as text. The check runs inside the visitor, so that errors get their line.
struct Scalar<T>(fn(&str) -> Result<T, String>);

impl<T> Visitor<'_> for Scalar<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a single value")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.0(text.trim()).map_err(E::custom)
    }
}

impl<'de, T> DeserializeSeed<'de> for Scalar<T> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        deserializer.deserialize_str(self)
    }
}

/// Reads a list, one item in place of a list, or nothing.
struct List<S>(S);

impl<'de, S: DeserializeSeed<'de>, F: Fn() -> S> Visitor<'de> for List<F> {
    type Value = Vec<S::Value>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self.0()).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, item: A) -> Result<Self::Value, A::Error> {
        Ok(vec![self.0().deserialize(MapAccessDeserializer::new(item))?])
    }

    fn visit_str<E: de::Error>(self, item: &str) -> Result<Self::Value, E> {
        Ok(vec![self.0().deserialize(StrDeserializer::new(item))?])
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(Vec::new())
    }
}

pub fn list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(input: D) -> Result<Vec<T>, D::Error> {
    input.deserialize_any(List(|| PhantomData))
}

pub fn parsed<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(
    input: D,
) -> Result<T, D::Error> {
    Scalar(T::from_str).deserialize(input)
}

pub fn parsed_list<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    input.deserialize_any(List(|| Scalar(T::from_str)))
}

pub fn number<'de, D, T, const MIN: u64, const MAX: u64>(input: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: TryFrom<u64>,
{
    let parse = |text: &str| {
        let number = text.replace('_', "").parse().ok().filter(|value| (MIN..=MAX).contains(value));
        let number = number.and_then(|number| T::try_from(number).ok());
        expect(number, &format!("a whole number from {MIN} to {MAX}"), text)
    };
    Scalar(parse).deserialize(input)
}

pub fn some_number<'de, D, T, const MIN: u64, const MAX: u64>(
    input: D,
) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: TryFrom<u64>,
{
    number::<D, T, MIN, MAX>(input).map(Some)
}

pub fn count<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    number::<D, usize, 1, 100_000_000>(input)
}

/// The name of one device.
pub fn some_name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    let text = String::deserialize(input)?;
    super::Pattern::parse_name(&text).map(Some).map_err(serde::de::Error::custom)
}

/// Declares functions for `deserialize_with`, each over one of the parsers below.
macro_rules! readers {
    ($($name:ident$(<$family:ident>)?: $shape:ident($parse:expr) -> $type:ty;)*) => {$(
        pub fn $name<'de, D: Deserializer<'de> $(, $family: Address)?>(input: D) -> Result<$type, D::Error> {
            readers!(@$shape input, $parse)
        }
    )*};
    (@single $input:ident, $parse:expr) => { Scalar($parse).deserialize($input) };
    (@some $input:ident, $parse:expr) => { Scalar($parse).deserialize($input).map(Some) };
    (@many $input:ident, $parse:expr) => { $input.deserialize_any(List(|| Scalar($parse))) };
    (@flat $input:ident, $parse:expr) => { readers!(@many $input, $parse).map(|lists| lists.concat()) };
}

readers! {
    flag: single(parse_flag) -> bool;
    some_flag: some(parse_flag) -> Option<bool>;
    duration: single(parse_duration) -> Duration;
    repair: single(parse_repair) -> Duration;
    some_duration: some(parse_duration) -> Option<Duration>;
    unicast<A>: single(parse_routable) -> A;
    some_unicast<A>: some(parse_routable) -> Option<A>;
    some_next_hop: some(parse_unicast) -> Option<IpAddr>;
    host_addresses<A>: many(parse_host_address) -> Vec<Net<A>>;
    socket_address: single(parse_socket_address) -> SocketAddr;
    prefix<A>: single(parse_prefix) -> Net<A>;
    prefixes<A>: many(parse_prefix) -> Vec<Net<A>>;
    ranges<A>: many(parse_range) -> Vec<Net<A>>;
    boundary<A>: flat(parse_boundary) -> Vec<Net<A>>;
    group<A>: single(parse_group) -> Group<A>;
}

/// Joins a list's entries into one value.
pub fn joined<'de, D: Deserializer<'de>, T>(input: D) -> Result<T, D::Error>
where
    T: FromStr<Err = String> + FromIterator<T>,
{
    parsed_list(input).map(|entries: Vec<T>| entries.into_iter().collect())
}

/// An empty list differs from none, here and in [`services`].
pub fn some_list<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(
    input: D,
) -> Result<Option<Vec<T>>, D::Error> {
    parsed_list(input).map(Some)
}

pub fn services<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Services>, D::Error> {
    input.deserialize_any(List(|| Scalar(Services::parse_type))).map(Services).map(Some)
}

fn expect<T>(value: Option<T>, expected: &str, text: &str) -> Result<T, String> {
    value.ok_or_else(|| format!("expected {expected}, found {text:?}"))
}

fn parse_flag(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => expect(None, "true or false", text),
    }
}

/// A bare number is seconds. The upper bound keeps every holdtime within 16 bits on the wire.
fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let allowed = Duration::from_millis(10)..=Duration::from_secs(6 * 3600);
    let duration = seconds.or_else(|| humantime::parse_duration(text).ok());
    let expected = "a time from 10ms to 6h, such as 60s or 250ms";
    expect(duration.filter(|duration| allowed.contains(duration)), expected, text)
}

/// `off` is zero. No router keeps a datagram for more than a second.
fn parse_repair(text: &str) -> Result<Duration, String> {
    let off = (parse_flag(text) == Ok(false)).then_some(Duration::ZERO);
    let wait = parse_duration(text).ok().filter(|wait| *wait <= Duration::from_secs(1));
    expect(off.or(wait), "a time from 10ms to 1s, such as 250ms, or off", text)
}

fn parse_unicast<A: Address>(text: &str) -> Result<A, String> {
    let address = text.parse().ok().filter(|address| is_unicast(*address));
    expect(address, "a unicast address such as 10.0.0.1 or 2001:db8::1", text)
}

fn parse_routable<A: Address>(text: &str) -> Result<A, String> {
    let address = Some(parse_unicast(text)?).filter(|address| is_routable(*address));
    expect(address, "an address that is not link-local", text)
}

fn parse_host_address<A: Address>(text: &str) -> Result<Net<A>, String> {
    let address = text.parse().ok().filter(|net: &Net<A>| is_routable(net.addr()));
    expect(address, "an address with its prefix length, such as 10.9.0.1/24", text)
}

/// A port alone, such as `:9707`, means all of the machine's IPv4 addresses.
pub fn parse_socket_address(text: &str) -> Result<SocketAddr, String> {
    let address = match text.split_once(':') {
        Some(("", port)) => format!("0.0.0.0:{port}").parse(),
        Some((host, port)) if host.eq_ignore_ascii_case("localhost") => {
            format!("127.0.0.1:{port}").parse()
        }
        _ => text.parse(),
    };
    let expected = "an address and a port, such as 127.0.0.1:9707, or :9707 for all addresses";
    expect(address.ok(), expected, text)
}

/// A bare address is a prefix of its whole length.
fn parse_net<A: Address>(
    text: &str,
    expected: &str,
    is_allowed: fn(&Net<A>) -> bool,
) -> Result<Net<A>, String> {
    let net = text.parse().ok().or_else(|| text.parse::<A>().ok().map(Net::from));
    let net = expect(net.filter(is_allowed), expected, text)?;
    if net == net.trunc() {
        Ok(net)
    } else {
        Err(format!("{net} has bits set beyond its length; did you mean {}?", net.trunc()))
    }
}

pub(super) fn parse_prefix<A: Address>(text: &str) -> Result<Net<A>, String> {
    parse_net(text, "a unicast prefix such as 10.0.0.0/24", |net| !net.is_multicast())
}

pub(super) fn parse_range<A: Address>(text: &str) -> Result<Net<A>, String> {
    parse_net(text, "a multicast range such as 239.0.0.0/8", Net::is_multicast)
}

pub(super) fn parse_group<A: Address>(text: &str) -> Result<Group<A>, String> {
    let group: Group<A> = text.parse()?;
    let expected = "a group outside 224.0.0.0/24 and ff02::/16, which are never forwarded";
    expect(Some(group).filter(|group| !group.is_link_local()), expected, text)
}

/// Reads a range, or the name of an IPv6 scope (RFC 7346). A scope includes all smaller scopes,
/// whatever a group's flags.
fn parse_boundary<A: Address>(text: &str) -> Result<Vec<Net<A>>, String> {
    const SCOPES: [(&str, u128); 5] =
        [("realm", 3), ("admin", 4), ("site", 5), ("organization", 8), ("global", 14)];
    let word = text.strip_suffix("-local").unwrap_or(text);
    let Some((_, widest)) = SCOPES.into_iter().find(|(name, _)| *name == word) else {
        let names = "; the scopes are realm, admin, site, organization and global";
        let hint = if text.contains(['.', ':']) { "" } else { names };
        return parse_range(text).map(|range| vec![range]).map_err(|problem| problem + hint);
    };
    let networks = (0..256).filter(|bits| bits % 16 <= widest).map(|bits| (0xff00 | bits) << 112);
    Ok(Net::aggregate(
        networks.filter_map(|bits| Net::new(A::of(Ipv6Addr::from_bits(bits).into())?, 16)),
    ))
}
