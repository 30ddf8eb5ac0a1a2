//! Control messages from few enough values that they meet each other's state.

use std::time::Duration;

use cbtd::types::{Channel, Core, Family, Group, Net, RouterId, TreeKey};
use cbtd::wire::bootstrap::{Advertisement, Bootstrap, Candidate, RangeCores};
use cbtd::wire::extension::{Interest, Role, Subscription, TreeList};
use cbtd::wire::igmp::{Query, Record, RecordType, Version};
use cbtd::wire::introduction::{Introduction, Rank};
use cbtd::wire::link_state::{Fact, Summary, Update};
use cbtd::wire::pulse::{Heard, Pulse};
use cbtd::wire::reach::{ForwardedMessage, Obstacle, Receipt, Verdict};
use cbtd::wire::trace;
use cbtd::wire::{cbt, checksum, igmp, msnip};

use super::Choices;

/// That of the router under test, whose id is the first number that it draws.
pub const SEED: u64 = 1;

/// These four bytes as an address. In IPv6 they end one in 2001:db8::, or a group of a like kind.
pub fn lift<A: Family>(bytes: [u8; 4]) -> A {
    let (start, end): (u128, _) = match bytes {
        [239, 0, 0, 15] if A::IS_V6 => (0xff08_0000, 0x114),
        [232, ..] => (0xff3e_0000, u32::from_be_bytes(bytes)),
        [224..=239, ..] => (0xff05_0000, u32::from_be_bytes(bytes)),
        _ => (0x2001_0db8, u32::from_be_bytes(bytes)),
    };
    A::UNSPECIFIED.with_bits(start << 96 | u128::from(end))
}

/// `length` is IPv4's.
pub fn prefix<A: Family>(address: A, length: u8) -> Net<A> {
    Net::new(address, length + A::either(0, 96)).unwrap().trunc()
}

impl Choices<'_> {
    /// Link `n` is 10.0.n.0/24, where the router is .5. Its loopback is 10.255.0.5.
    pub fn station<A: Family>(&mut self, link: u8) -> A {
        lift([10, 0, link, self.pick(&[1, 9, 1, 9, 2, 5])])
    }

    pub fn address<A: Family>(&mut self) -> A {
        match self.byte() % 8 {
            link @ 0..5 => self.station(link),
            _ => lift([10, 255, 0, self.pick(&[1, 5, 9])]),
        }
    }

    pub fn group<A: Family>(&mut self) -> Group<A> {
        let groups =
            [[239, 1, 1, 1], [239, 2, 2, 2], [238, 1, 1, 1], [232, 1, 1, 1], [239, 0, 0, 15]];
        Group::new(lift(self.pick(&groups))).unwrap()
    }

    fn range<A: Family>(&mut self) -> Net<A> {
        prefix(self.group().address(), self.pick(&[4, 8, 16, 32]))
    }

    pub fn holdtime(&mut self) -> u16 {
        self.pick(&[2, 0, 150, u16::MAX])
    }

    fn core<A: Family>(&mut self) -> Core<A> {
        Core(self.address())
    }

    fn channel<A: Family>(&mut self) -> TreeKey<A> {
        let group = Group::new(lift([232, 1, 1, 1])).unwrap();
        TreeKey::Channel(Channel { source: self.address(), group })
    }

    fn shared_tree<A: Family>(&mut self) -> TreeKey<A> {
        match self.byte() % 4 {
            3 => TreeKey::Wildcard(self.core()),
            _ => TreeKey::Group(self.group()),
        }
    }

    fn trees<A: Family>(&mut self) -> Vec<TreeKey<A>> {
        let tree = self.pick(&[Self::shared_tree, Self::shared_tree, Self::channel]);
        self.list(1, tree)
    }

    fn candidate<A: Family>(&mut self) -> Candidate<A> {
        Candidate { core: self.core(), holdtime: self.holdtime(), priority: self.byte() }
    }

    pub fn bootstrap<A: Family>(&mut self) -> Bootstrap<A> {
        let ranges = self.list(0, |input| {
            let cores = input.list(0, Self::candidate);
            RangeCores { groups: input.range(), total: cores.len() as u8 + input.byte() % 2, cores }
        });
        let (tag, hash_mask_length) = ((self.byte() % 4).into(), self.byte() % 33);
        Bootstrap { tag, hash_mask_length, priority: self.byte(), bsr: self.address(), ranges }
    }

    fn cbt_message<A: Family>(&mut self) -> cbt::Message<A> {
        use cbt::Message::*;
        match self.byte() % 23 {
            16.. => self.about_routers(),
            0 | 1 => Hello { preference: self.pick(&[0, 1, 255]) },
            2..5 => {
                let tree = self.trees()[0];
                let target = match tree {
                    TreeKey::Group(_) => self.address(),
                    TreeKey::Channel(Channel { source: root, .. })
                    | TreeKey::Wildcard(Core(root)) => root,
                };
                Join(cbt::Join { tree, target, originator: self.address() })
            }
            5 | 6 => Ack { tree: self.trees()[0], originator: self.address() },
            7 => Quit { tree: self.trees()[0], child: self.address() },
            8 => EchoRequest { child: self.address() },
            9 => EchoReply { parent: self.address(), trees: self.trees() },
            10 => Flush(self.trees()),
            11 => FlushAll,
            12 => Bootstrap(self.bootstrap().into()),
            13 => {
                let (candidate, ranges) = (self.candidate(), self.list(0, Self::range));
                Advertisement(self::Advertisement { candidate, ranges }.into())
            }
            14 => {
                let (holdtime, ranges) = (self.holdtime(), self.list(0, Self::range));
                Subscribe(Subscription { holdtime, ranges }.into())
            }
            _ => {
                let (first, last, groups) = (self.group(), self.group(), self.list(0, Self::group));
                Interest(self::Interest { first, last, groups }.into())
            }
        }
    }

    /// One of three others, or the router under test.
    fn router(&mut self) -> RouterId {
        self.pick(&[
            RouterId(0),
            RouterId(1),
            RouterId(2),
            RouterId(fastrand::Rng::with_seed(SEED).u32(..)),
        ])
    }

    fn fact<A: Family>(&mut self) -> Fact<A> {
        let (address, priority, link) = (self.address(), self.byte(), (self.byte() % 4).into());
        match self.byte() % 20 {
            0 => Fact::Open,
            1 => Fact::Bsr { address, priority, hash_mask_length: self.byte() },
            2 => Fact::Core { address, priority },
            3 => Fact::Border { address, is_designated: self.flag() },
            4 => Fact::Serves(address),
            5 => Fact::CandidateAddress(address),
            6 => Fact::Groups(self.range()),
            7 => Fact::Allows(prefix(address, 24)),
            8 => Fact::Boundary { link, groups: self.range() },
            9 => Fact::Unreachable(address, self.pick(Obstacle::ALL)),
            10 => Fact::Subnet(prefix(address, 24)),
            11 => Fact::Onward(self.router()),
            12 => Fact::Toward(address, self.router()),
            _ => Fact::Neighbor { router: self.router(), link: link % 2, far_link: link },
        }
    }

    /// One of the messages with which routers get to know each other.
    fn about_routers<A: Family>(&mut self) -> cbt::Message<A> {
        let (router, serial, nonce) = (self.router(), self.byte().into(), (self.byte() % 4).into());
        let (asks, addresses) = (self.byte().is_multiple_of(2), self.list(0, Self::address));
        let prefix = |input: &mut Self| prefix(input.address(), input.pick(&[0, 24, 32]));
        match self.byte() % 12 {
            10 => {
                let link = cbtd::types::IfId((self.byte() % 4).into());
                let path =
                    addresses.iter().map(|&router| trace::Waypoint { link, router }).collect();
                let (group, source) = (self.group(), addresses.first().copied());
                let origin = source.filter(|_| nonce % 2 == 1);
                cbt::Message::TraceQuery(
                    trace::Query {
                        nonce,
                        subject: self.pick(&trace::Subject::ALL),
                        group,
                        source,
                        origin,
                        path,
                    }
                    .into(),
                )
            }
            11 => {
                let (part, parts) = (self.byte() % 3, self.byte() % 4);
                cbt::Message::TraceAnswer(
                    trace::Answer { nonce, part, parts, text: vec![part] }.into(),
                )
            }
            0..3 => {
                let introduction = Introduction {
                    asks,
                    filters: self.flag(),
                    rank: self.pick(&[Rank::Plain, Rank::Plain, Rank::Meshed, Rank::Isolated]),
                    former: addresses.last().copied(),
                    pace: [(); 9].map(|()| {
                        Duration::from_millis(self.pick(&[0, 0, 300, 60_000, u32::MAX.into()]))
                    }),
                    addresses,
                    ipv6: Vec::new(),
                    subnets: self.list(0, prefix),
                    sought: self.list(0, prefix),
                    offered: self.list(0, prefix),
                };
                let [is_goodbye, has_earlier, has_later] =
                    [(); 3].map(|()| self.byte().is_multiple_of(8));
                cbt::Message::Pulse(Box::new(Pulse {
                    asks,
                    is_goodbye,
                    has_earlier,
                    has_later,
                    preference: self.pick(&[0, 1, 255]),
                    router,
                    link: (self.byte() % 2).into(),
                    serial: serial as u16,
                    holdtime: Duration::from_millis(self.pick(&[0, 1, 400, 3000, u32::MAX.into()])),
                    database: self.pick(&[None, Some(0), Some(1)]),
                    heard: self.list(0, |input| Heard {
                        router: input.router(),
                        serial: 0,
                        trees: 0,
                    }),
                    introduction: self.flag().then(|| introduction.into()),
                }))
            }
            3 | 4 | 7 => {
                let (parts, serial) =
                    (self.pick(&[1, 1, 2]), self.pick(&[serial, serial, u32::MAX]));
                let facts = [self.list(0, Self::fact), self.list(0, Self::fact)].concat();
                cbt::Message::Update(
                    Update { router, serial, part: self.byte() % parts, parts, facts }.into(),
                )
            }
            8 => {
                let serials = self.list(0, |input| (input.router(), input.byte().into()));
                cbt::Message::Summary(
                    Summary { first: router, last: self.router(), serials }.into(),
                )
            }
            9 => {
                let trees = self.trees().into_iter().map(|tree| (tree, self.address())).collect();
                cbt::Message::TreeList(TreeList { role: self.pick(Role::ALL), trees }.into())
            }
            5 => {
                let (source, destination) = (self.address(), self.address());
                let inner = if asks {
                    cbt::Message::Inquiry { sender: source }
                } else {
                    self.cbt_message::<A>()
                };
                let (hops_left, payload) = (self.byte(), inner.encode());
                cbt::Message::Forwarded(
                    ForwardedMessage { hops_left, nonce, source, destination, payload }.into(),
                )
            }
            _ => cbt::Message::Receipt(Receipt {
                verdict: self.pick(Verdict::ALL),
                nonce,
                reporter: self.address(),
            }),
        }
    }

    fn record<A: Family>(&mut self) -> Record<A> {
        use RecordType::*;
        let kind = self.pick(&[IsInclude, IsExclude, ToInclude, ToExclude, Allow, Block]);
        Record { kind, group: self.group(), sources: self.list(0, Self::address) }
    }

    fn igmp_message<A: Family>(&mut self) -> igmp::Message<A> {
        use igmp::Message::*;
        match self.byte() % 12 {
            0 | 1 => Query(self::Query {
                version: self.pick(&[Version::V3, Version::V2, Version::V1]),
                group: self.flag().then(|| self.group()),
                max_response: Duration::from_millis(u64::from(self.byte()) * 100),
                suppress: self.flag(),
                robustness: self.byte() % 8,
                interval: Duration::from_secs(self.byte().into()),
                sources: self.list(0, Self::address),
            }),
            2 => V1Report(self.group()),
            3 => V2Report(self.group()),
            4 => Leave(self.group()),
            5..8 => V3Report(self.list(0, Self::record)),
            8 => self.pick(&[RouterSolicitation, RouterTermination]),
            9 => {
                let (holdtime, ranges) = (self.holdtime().into(), self.list(0, Self::range));
                Msnip(msnip::Message::GroupMap { holdtime, ranges })
            }
            10 => {
                let (holdtime, generation) = (self.holdtime(), (self.byte() % 2).into());
                Msnip(msnip::Message::Solicitation { holdtime, generation })
            }
            _ => Msnip(msnip::Message::Report(self.list(0, |input| {
                (input.pick(&[msnip::Order::Transmit, msnip::Order::Hold]), input.group())
            }))),
        }
    }

    /// The payload of a CBT or IGMP packet. It may be damaged, but its checksum is right.
    pub fn message<A: Family>(&mut self, is_cbt: bool) -> Vec<u8> {
        let mut bytes = if is_cbt {
            self.cbt_message::<A>().encode()
        } else {
            self.igmp_message::<A>().encode()
        };
        self.damage(&mut bytes);
        checksum::fill(&mut bytes, 2);
        bytes
    }
}
