//! CBTv2 control messages (RFC 2189 §7).

use std::net::Ipv4Addr;

use super::bootstrap::{Advertisement, Bootstrap};
use super::extension::{self, Interest, Subscription, TreeList};
use super::link_state::{Summary, Update};
use super::pulse::Pulse;
use super::reach::{ForwardedMessage, Receipt};
use super::reader::{Reader, put};
use super::trace::{Answer, Query};
use super::{Malformed, checksum};
pub use crate::types::border_group;
use crate::types::{Both, Core, Family, Group, TreeKey, is_unicast};

/// The group of all CBT routers on a link. IPv6 has none assigned, so the experimental one is used.
pub const ALL_CBT_ROUTERS: Both = Both::on_link(15, 0x114);

/// [`ALL_CBT_ROUTERS`] in one family.
pub fn all_routers<A: Family>() -> A {
    ALL_CBT_ROUTERS.get()
}

const VERSION: u8 = 2;
const NO_OPTION: [u8; 4] = [0; 4];

/// The values of the header's type field.
pub(super) mod kind {
    pub const HELLO: u8 = 0;
    pub const JOIN_REQUEST: u8 = 1;
    pub const JOIN_ACK: u8 = 2;
    pub const QUIT_NOTIFICATION: u8 = 3;
    pub const ECHO_REQUEST: u8 = 4;
    pub const ECHO_REPLY: u8 = 5;
    pub const FLUSH_TREE: u8 = 6;
    pub const BOOTSTRAP: u8 = 7;
    pub const ADVERTISEMENT: u8 = 8;
    pub const EXTENSION: u8 = 15;
}

/// A JOIN_REQUEST.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Join<A: Family = Ipv4Addr> {
    pub tree: TreeKey<A>,
    /// The core, or a channel's source.
    pub target: A,
    /// The router whose members caused the join.
    pub originator: A,
}

/// A valid message. Those about channels travel as type 15. A list never mixes channels and others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<A: Family = Ipv4Addr> {
    /// §7.2. Zero is the DR's preference.
    Hello { preference: u8 },
    /// §7.3.
    Join(Join<A>),
    /// §7.4. The RFC calls the originator of the join the "target router" here.
    Ack { tree: TreeKey<A>, originator: A },
    /// §7.5.
    Quit { tree: TreeKey<A>, child: A },
    /// §7.6.
    EchoRequest { child: A },
    /// §7.7.
    EchoReply { parent: A, trees: Vec<TreeKey<A>> },
    /// §7.8.
    Flush(Vec<TreeKey<A>>),
    /// §7.8 with INADDR_ANY: every tree.
    FlushAll,
    /// §8.2.
    Bootstrap(Box<Bootstrap<A>>),
    /// §8.3.
    Advertisement(Box<Advertisement<A>>),
    /// Asks a core which groups have members.
    Subscribe(Box<Subscription<A>>),
    /// The core's answer to a subscription.
    Interest(Box<Interest<A>>),
    /// Carries a message to a distant router.
    Forwarded(Box<ForwardedMessage<A>>),
    /// Asks a core whether this sender's packets reach it in IP-in-IP.
    Inquiry { sender: A },
    /// The answer to an inquiry.
    Receipt(Receipt<A>),
    /// The hello between cbtd routers.
    Pulse(Box<Pulse<A>>),
    /// A router's link-state record.
    Update(Box<Update<A>>),
    /// The link-state records that a router has.
    Summary(Box<Summary>),
    /// The trees between two neighbours.
    TreeList(Box<TreeList<A>>),
    /// A query of `cbtd trace`.
    TraceQuery(Box<Query<A>>),
    /// A part of the answer to a trace query.
    TraceAnswer(Box<Answer>),
}

impl<A: Family> Message<A> {
    /// Parses an IP payload. In IPv6, [`Packet`](super::ip::Packet) checks the checksum.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut body = Reader(bytes);
        let [first, address_length, _, _] = body.take()?;
        if first >> 4 != VERSION || usize::from(address_length) != A::LENGTH {
            return Err(Malformed::BadVersion);
        }
        if !A::IS_V6 && !checksum::is_valid(bytes) {
            return Err(Malformed::BadChecksum);
        }
        // No option is defined that changes a message, so what follows the fields is not read.
        Ok(match first & 0xf {
            kind::HELLO => Self::Hello { preference: body.u8()? },
            kind::JOIN_REQUEST => {
                let (group, target) = (body.address()?, body.unicast()?);
                let tree = match group {
                    _ if group == A::UNSPECIFIED => TreeKey::Wildcard(Core(target)),
                    group => TreeKey::Group(routable(group)?),
                };
                Self::Join(Join { tree, target, originator: body.unicast()? })
            }
            kind::JOIN_ACK => Self::Ack { tree: tree(&mut body)?, originator: body.unicast()? },
            kind::QUIT_NOTIFICATION => {
                Self::Quit { tree: tree(&mut body)?, child: body.unicast()? }
            }
            kind::ECHO_REQUEST => Self::EchoRequest { child: body.unicast()? },
            kind::ECHO_REPLY => {
                Self::EchoReply { parent: body.unicast()?, trees: body.rest(tree)? }
            }
            kind::FLUSH_TREE if body.0.is_empty() => return Err(Malformed::Truncated),
            kind::FLUSH_TREE
                if body.0.chunks(A::LENGTH).any(|group| group == &[0; 16][..A::LENGTH]) =>
            {
                Self::FlushAll
            }
            kind::FLUSH_TREE => Self::Flush(body.rest(tree)?),
            kind::BOOTSTRAP => Self::Bootstrap(Bootstrap::parse(body.0)?.into()),
            kind::ADVERTISEMENT => Self::Advertisement(Advertisement::parse(body.0)?.into()),
            kind::EXTENSION => extension::parse(body)?,
            _ => return Err(Malformed::UnknownType),
        })
    }

    /// Whether the message is for a router that may be several hops away.
    pub fn is_routed(&self) -> bool {
        use Message::*;
        matches!(self, Advertisement(_) | Subscribe(_) | Interest(_) | Inquiry { .. })
    }

    /// The payload of an IP packet.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(24);
        bytes.extend([0, A::LENGTH as u8, 0, 0]);
        let kind = self.encode_body(&mut bytes);
        bytes[0] = VERSION << 4 | kind;
        if !A::IS_V6 {
            checksum::fill(&mut bytes, 2);
        }
        bytes
    }

    fn encode_body(&self, bytes: &mut Vec<u8>) -> u8 {
        if extension::encode(self, bytes) {
            return kind::EXTENSION;
        }
        match self {
            Self::Hello { preference } => {
                bytes.extend([*preference, 0, 0, 0]);
                kind::HELLO
            }
            Self::Join(Join { tree, target, originator }) => {
                let group = tree.group().map_or(A::UNSPECIFIED, Group::address);
                put(bytes, [group, *target, *originator]);
                bytes.extend(NO_OPTION);
                kind::JOIN_REQUEST
            }
            Self::Ack { tree, originator } => {
                put(bytes, [group_field(tree), *originator]);
                bytes.extend(NO_OPTION);
                kind::JOIN_ACK
            }
            Self::Quit { tree, child } => {
                put(bytes, [group_field(tree), *child]);
                kind::QUIT_NOTIFICATION
            }
            Self::EchoRequest { child } => {
                put(bytes, [*child]);
                kind::ECHO_REQUEST
            }
            Self::EchoReply { parent, trees } => {
                put(bytes, [*parent].into_iter().chain(trees.iter().map(group_field)));
                kind::ECHO_REPLY
            }
            Self::Flush(trees) => {
                put(bytes, trees.iter().map(group_field));
                kind::FLUSH_TREE
            }
            Self::FlushAll => {
                put(bytes, [A::UNSPECIFIED]);
                kind::FLUSH_TREE
            }
            Self::Bootstrap(body) => {
                body.encode(bytes);
                kind::BOOTSTRAP
            }
            Self::Advertisement(body) => {
                body.encode(bytes);
                kind::ADVERTISEMENT
            }
            _ => kind::EXTENSION,
        }
    }
}

/// How many trees of the same kind as `tree` fit in one list on a link with this MTU.
pub fn list_capacity<A: Family>(tree: TreeKey<A>, mtu: u32) -> usize {
    let room = (mtu.clamp(A::either(68, 1280), 65_535) as usize)
        - super::ip::overhead::<A>(super::ip::CBT)
        - 4
        - A::LENGTH;
    if matches!(tree, TreeKey::Channel(_)) {
        (room - 4) / (2 * A::LENGTH)
    } else {
        room / A::LENGTH
    }
}

/// Accepts only a group that may have a tree.
pub(super) fn routable<A: Family>(address: A) -> Result<Group<A>, Malformed> {
    Group::new(address).filter(|group| !group.is_link_local()).ok_or(Malformed::BadGroup)
}

/// In a group field, a core's address stands for its wildcard tree.
fn tree<A: Family>(body: &mut Reader) -> Result<TreeKey<A>, Malformed> {
    match body.address()? {
        core if is_unicast(core) => Ok(TreeKey::Wildcard(Core(core))),
        group => routable(group).map(TreeKey::Group),
    }
}

fn group_field<A: Family>(tree: &TreeKey<A>) -> A {
    match *tree {
        TreeKey::Group(group) => group.address(),
        TreeKey::Channel(channel) => channel.group.address(),
        TreeKey::Wildcard(core) => core.0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::hex;

    const CORE: Ipv4Addr = Ipv4Addr::new(10, 255, 0, 1);
    const ROUTER: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 2);

    fn group(text: &str) -> TreeKey {
        TreeKey::Group(text.parse().unwrap())
    }

    /// Checks both directions. `bytes` follow the RFC's figure, with an independent checksum.
    #[track_caller]
    fn assert_layout(message: Message, bytes: &str) {
        assert_eq!(message.encode(), hex(bytes));
        assert_eq!(<Message>::parse(&hex(bytes)), Ok(message));
    }

    fn parse_with_checksum(text: &str) -> Result<Message, Malformed> {
        let mut bytes = hex(text);
        checksum::fill(&mut bytes, 2);
        <Message>::parse(&bytes)
    }

    #[test]
    fn hello_matches_figure_2() {
        assert_layout(Message::Hello { preference: 255 }, "2004 e0fa ff000000");
        assert_layout(Message::Hello { preference: 0 }, "2004 dffb 00000000");
    }

    #[test]
    fn join_request_matches_figure_3() {
        let join = Join { tree: group("239.1.2.3"), target: CORE, originator: ROUTER };
        assert_layout(Message::Join(join), "2104 d7f4 ef010203 0aff0001 0a000102 00000000");
    }

    #[test]
    fn join_ack_matches_figure_4() {
        let ack = Message::Ack { tree: group("239.1.2.3"), originator: ROUTER };
        assert_layout(ack, "2204 e1f4 ef010203 0a000102 00000000");
    }

    #[test]
    fn quit_notification_matches_figure_5() {
        let quit = Message::Quit { tree: group("239.1.2.3"), child: ROUTER };
        assert_layout(quit, "2304 e0f4 ef010203 0a000102");
    }

    #[test]
    fn echo_request_matches_figure_6() {
        assert_layout(Message::EchoRequest { child: ROUTER }, "2404 d0f9 0a000102");
    }

    #[test]
    fn echo_reply_matches_figure_7() {
        let trees = vec![group("239.1.2.3"), group("225.0.0.9")];
        let reply = Message::EchoReply { parent: ROUTER, trees };
        assert_layout(reply, "2504 fdea 0a000102 ef010203 e1000009");
    }

    #[test]
    fn flush_tree_matches_figure_8() {
        let trees = vec![group("239.1.2.3"), group("225.0.0.9")];
        assert_layout(Message::Flush(trees), "2604 07ed ef010203 e1000009");
        assert_layout(Message::FlushAll, "2604 d9fb 00000000");
    }

    #[test]
    fn a_wildcard_is_inaddr_any_in_a_join_and_the_core_elsewhere() {
        let tree = TreeKey::Wildcard(Core(CORE));
        let join = Join { tree, target: CORE, originator: ROUTER };
        assert_layout(Message::Join(join), "2104 c8f9 00000000 0aff0001 0a000102 00000000");
        assert_layout(Message::Quit { tree, child: ROUTER }, "2304 c6f9 0aff0001 0a000102");
    }

    #[test]
    fn the_option_word_may_be_absent() {
        assert_eq!(parse_with_checksum("2004 0000 07"), Ok(Message::Hello { preference: 7 }));
        assert!(parse_with_checksum("2104 0000 ef010203 0aff0001 0a000102").is_ok());
        assert!(parse_with_checksum("2204 0000 ef010203 0a000102").is_ok());
    }

    #[test]
    fn each_fault_is_named() {
        for (bytes, fault) in [
            ("1004 0000 ff000000", Malformed::BadVersion),
            ("2010 0000 ff000000", Malformed::BadVersion),
            ("2904 0000 ff000000", Malformed::UnknownType),
            ("2104 0000 ef010203 0aff0001", Malformed::Truncated),
            ("2104 0000 e0000005 0aff0001 0a000102", Malformed::BadGroup),
            ("2104 0000 ef010203 e0000001 0a000102", Malformed::BadAddress),
            ("2504 0000 0a000102 ef0102", Malformed::Truncated),
            ("2604 0000", Malformed::Truncated),
        ] {
            assert_eq!(parse_with_checksum(bytes), Err(fault), "{bytes}");
        }
        assert_eq!(<Message>::parse(&hex("2004 0001 ff000000")), Err(Malformed::BadChecksum));
    }
}
