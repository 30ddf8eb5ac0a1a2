//! CBT type 15: cbtd's own messages, which a plain RFC 2189 router ignores.
//! `docs/protocol.md` has the layouts.

use std::net::Ipv4Addr;

use super::Malformed;
use super::bootstrap::{put_range, range};
use super::cbt::{Join, Message, kind, routable};
use super::ip::{CBT, overhead};
use super::link_state::{Summary, Update};
use super::pulse::Pulse;
use super::reach::{ForwardedMessage, Receipt};
use super::reader::{Reader, put};
use super::trace::{Answer, Query};
use crate::types::{Channel, Core, Family, Group, Net, TreeKey, is_unicast, named_counters};

// A message about channels has its RFC 2189 type as its subtype.
const SUBSCRIBE: u8 = 16;
const INTEREST: u8 = 17;
const FORWARDED: u8 = 21;
const INQUIRY: u8 = 22;
const RECEIPT: u8 = 23;
const PULSE: u8 = 24;
const TRACE_QUERY: u8 = 26;
const TRACE_ANSWER: u8 = 27;
const UPDATE: u8 = 28;
const SUMMARY: u8 = 29;
const TREE_LIST: u8 = 30;

/// Asks a core which groups have members, now and on each change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subscription<A: Family = Ipv4Addr> {
    /// For how many seconds the subscription holds. Zero ends it.
    pub holdtime: u16,
    /// The groups of interest.
    pub ranges: Vec<Net<A>>,
}

/// Of the subscribed groups from `first` to `last`, exactly `groups` have members.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interest<A: Family = Ipv4Addr> {
    pub first: Group<A>,
    pub last: Group<A>,
    /// In ascending order.
    pub groups: Vec<Group<A>>,
}

named_counters! {
    /// What the sender of a [`TreeList`] takes itself for, on the receiver's link.
    Role {
        /// It hangs from the receiver.
        Child = "child",
        /// The receiver hangs from it.
        Parent = "parent",
        /// It leaves the link to the receiver, which holds it.
        Bystander = "bystander",
    }
}

/// Some of the trees between two neighbours whose digests differ.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeList<A: Family = Ipv4Addr> {
    /// The sender's role in each of the trees.
    pub role: Role,
    /// Each tree with its core or source. A bystander need not know a group's core.
    pub trees: Vec<(TreeKey<A>, A)>,
}

impl<A: Family> TreeList<A> {
    /// How many trees fit in one list on a link with this MTU.
    pub fn capacity(mtu: u32) -> usize {
        (mtu.clamp(A::either(68, 1280), 65_535) as usize - overhead::<A>(CBT) - 8)
            / (1 + 2 * A::LENGTH)
    }
}

fn listed_tree<A: Family>(body: &mut Reader) -> Result<(TreeKey<A>, A), Malformed> {
    let (is_channel, group, target) =
        (body.listed(&[false, true])?, body.address::<A>()?, body.address()?);
    let root = || Some(target).filter(|root| is_unicast(*root)).ok_or(Malformed::BadAddress);
    let tree = match is_channel {
        true => TreeKey::Channel(Channel { group: routable(group)?, source: root()? }),
        false if group.is_unspecified() => TreeKey::Wildcard(Core(root()?)),
        false => TreeKey::Group(routable(group)?),
    };
    Ok((tree, target))
}

fn channel<A: Family>(body: &mut Reader) -> Result<TreeKey<A>, Malformed> {
    let group = routable(body.address()?)?;
    Ok(TreeKey::Channel(Channel { group, source: body.unicast()? }))
}

pub(super) fn parse<A: Family>(mut body: Reader) -> Result<Message<A>, Malformed> {
    let [subtype, header @ ..] = body.take::<4>()?;
    Ok(match subtype {
        kind::JOIN_REQUEST => {
            let tree = channel(&mut body)?;
            Message::Join(Join { tree, target: body.unicast()?, originator: body.unicast()? })
        }
        kind::JOIN_ACK => Message::Ack { tree: channel(&mut body)?, originator: body.unicast()? },
        kind::QUIT_NOTIFICATION => {
            Message::Quit { tree: channel(&mut body)?, child: body.unicast()? }
        }
        kind::ECHO_REPLY => {
            let parent = body.unicast()?;
            let trees = [vec![channel(&mut body)?], body.rest(channel)?].concat();
            Message::EchoReply { parent, trees }
        }
        kind::FLUSH_TREE => {
            Message::Flush([vec![channel(&mut body)?], body.rest(channel)?].concat())
        }
        SUBSCRIBE => {
            let holdtime = u16::from_be_bytes([header[1], header[2]]);
            Message::Subscribe(Subscription { holdtime, ranges: body.rest(range)? }.into())
        }
        INTEREST => {
            let (first, last, groups) = (body.group()?, body.group()?, body.rest(Reader::group)?);
            if ![&[first][..], &groups, &[last]].concat().is_sorted() {
                return Err(Malformed::BadField);
            }
            Message::Interest(Interest { first, last, groups }.into())
        }
        FORWARDED => Message::Forwarded(ForwardedMessage::parse(header, &mut body)?.into()),
        INQUIRY => Message::Inquiry { sender: body.unicast()? },
        RECEIPT => Message::Receipt(Receipt::parse(header, &mut body)?),
        PULSE => Message::Pulse(Pulse::parse(header, &mut body)?.into()),
        UPDATE => Message::Update(Update::parse(header, &mut body)?.into()),
        SUMMARY => Message::Summary(Summary::parse(&mut body)?.into()),
        TREE_LIST => {
            let role = Reader(&header).listed(Role::ALL)?;
            Message::TreeList(TreeList { role, trees: body.rest(listed_tree)? }.into())
        }
        TRACE_QUERY => Message::TraceQuery(Query::parse(header, &mut body)?.into()),
        TRACE_ANSWER => Message::TraceAnswer(Answer::parse(header, &mut body)?.into()),
        _ => return Err(Malformed::UnknownType),
    })
}

/// Appends the body and returns true, if `message` travels as type 15.
pub(super) fn encode<A: Family>(message: &Message<A>, bytes: &mut Vec<u8>) -> bool {
    let mut write = |subtype, before: &[A], trees: &[TreeKey<A>], after: &[A]| {
        let is_channel = matches!(trees.first(), Some(TreeKey::Channel(_)));
        if is_channel {
            bytes.extend([subtype, 0, 0, 0]);
            put(bytes, before.iter().copied());
            for tree in trees {
                put(bytes, tree.group().map(Group::address).into_iter().chain(tree.fixed_target()));
            }
            put(bytes, after.iter().copied());
        }
        is_channel
    };
    match message {
        Message::Join(join) => {
            write(kind::JOIN_REQUEST, &[], &[join.tree], &[join.target, join.originator])
        }
        Message::Ack { tree, originator } => write(kind::JOIN_ACK, &[], &[*tree], &[*originator]),
        Message::Quit { tree, child } => write(kind::QUIT_NOTIFICATION, &[], &[*tree], &[*child]),
        Message::EchoReply { parent, trees } => write(kind::ECHO_REPLY, &[*parent], trees, &[]),
        Message::Flush(trees) => write(kind::FLUSH_TREE, &[], trees, &[]),
        Message::Subscribe(subscription) => {
            bytes.extend([SUBSCRIBE, 0]);
            bytes.extend(subscription.holdtime.to_be_bytes());
            subscription.ranges.iter().for_each(|range| put_range(bytes, *range));
            true
        }
        Message::Interest(interest) => {
            bytes.extend([INTEREST, 0, 0, 0]);
            let bounds = [&interest.first, &interest.last];
            put(bytes, bounds.into_iter().chain(&interest.groups).map(|group| group.address()));
            true
        }
        Message::Forwarded(message) => append(bytes, FORWARDED, |bytes| message.encode(bytes)),
        Message::Inquiry { sender } => {
            append(bytes, INQUIRY, |bytes| bytes.extend([0; 3].into_iter().chain(sender.bytes())))
        }
        Message::Receipt(receipt) => append(bytes, RECEIPT, |bytes| receipt.encode(bytes)),
        Message::Pulse(pulse) => append(bytes, PULSE, |bytes| pulse.encode(bytes)),
        Message::Update(update) => append(bytes, UPDATE, |bytes| update.encode(bytes)),
        Message::Summary(summary) => append(bytes, SUMMARY, |bytes| summary.encode(bytes)),
        Message::TreeList(list) => append(bytes, TREE_LIST, |bytes| {
            bytes.extend([list.role as u8, 0, 0]);
            for &(tree, target) in &list.trees {
                bytes.push(matches!(tree, TreeKey::Channel(_)).into());
                let group = tree.group().map_or(A::UNSPECIFIED, Group::address);
                put(bytes, [group, tree.fixed_target().unwrap_or(target)]);
            }
        }),
        Message::TraceQuery(query) => append(bytes, TRACE_QUERY, |bytes| query.encode(bytes)),
        Message::TraceAnswer(answer) => append(bytes, TRACE_ANSWER, |bytes| answer.encode(bytes)),
        _ => false,
    }
}

fn append(bytes: &mut Vec<u8>, subtype: u8, rest: impl FnOnce(&mut Vec<u8>)) -> bool {
    bytes.push(subtype);
    rest(bytes);
    true
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::hex;

    #[test]
    fn the_layouts_are_the_documented_ones() {
        let (source, router) = (Ipv4Addr::new(10, 0, 9, 9), Ipv4Addr::new(10, 0, 1, 2));
        let group: Group = "232.1.2.3".parse().unwrap();
        let tree = TreeKey::Channel(Channel { source, group });
        let ranges = vec!["239.0.0.0/8".parse().unwrap()];
        let interest = Interest { first: group, last: group, groups: vec![group] };
        for (message, bytes) in [
            (
                Message::Join(Join { tree, target: source, originator: router }),
                "2f04 b4e2 01000000 e8010203 0a000909 0a000909 0a000102",
            ),
            (
                Message::Ack { tree, originator: router },
                "2f04 c6eb 02000000 e8010203 0a000909 0a000102",
            ),
            (
                Message::Quit { tree, child: router },
                "2f04 c5eb 03000000 e8010203 0a000909 0a000102",
            ),
            (
                Message::EchoReply { parent: router, trees: vec![tree] },
                "2f04 c3eb 05000000 0a000102 e8010203 0a000909",
            ),
            (Message::Flush(vec![tree]), "2f04 cded 06000000 e8010203 0a000909"),
            (
                Message::Subscribe(Subscription { holdtime: 150, ranges }.into()),
                "2f04 d05c 10000096 01000008 ef000000",
            ),
            (Message::Interest(interest.into()), "2f04 01ed 11000000 e8010203 e8010203 e8010203"),
        ] {
            assert_eq!(message.encode(), hex(bytes), "{message:?}");
            assert_eq!(Message::parse(&hex(bytes)), Ok(message));
        }
        let trees = [tree, TreeKey::Group(group), TreeKey::Wildcard(Core(source))];
        let list = TreeList { role: Role::Parent, trees: trees.map(|tree| (tree, source)).into() };
        crate::wire::assert_layout(
            Message::TreeList(list.into()),
            "1e 01 0000  01 e8010203 0a000909  00 e8010203 0a000909  00 00000000 0a000909",
        );
    }
}
