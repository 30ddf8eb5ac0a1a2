//! The messages of a border's outside: PIM, DVMRP and mtrace.

use cbtd::types::{Channel, Family};
use cbtd::wire::mtrace::Trace;
use cbtd::wire::pim::{BorderOption, GroupSet, Hello, JoinPrune, Metric, RangeFlags, Root};
use cbtd::wire::{checksum, dvmrp, pim};

use super::Choices;
use super::messages::prefix;

impl Choices<'_> {
    fn flow<A: Family>(&mut self) -> Channel<A> {
        Channel { source: self.address(), group: self.group() }
    }

    fn root<A: Family>(&mut self) -> Root<A> {
        self.pick(&[Root::Source, Root::Shared, Root::SourceOnShared])(self.address())
    }

    /// A PIM message on a link where the router speaks from `own`. It may be damaged.
    pub fn pim<A: Family>(&mut self, own: A) -> Vec<u8> {
        use pim::Message::*;
        let message = match self.byte() % 9 {
            0..3 => Hello(self::Hello {
                holdtime: Some(self.holdtime()),
                prune_delay: self.flag().then(|| [self.word(), self.word()]),
                priority: Some((self.byte() % 2).into()),
                generation: Some((self.byte() % 2).into()),
                addresses: self.list(0, |input| input.address::<A>().ip()),
                border: self.flag().then(|| BorderOption {
                    interval: self.word(),
                    is_proxy: self.flag(),
                    prefixes: vec![cbtd::types::Net::<A>::default().any()],
                }),
            }),
            3..5 => JoinPrune(self::JoinPrune {
                upstream: if self.flag() { self.address() } else { own },
                holdtime: self.holdtime(),
                groups: self.list(1, |input| GroupSet {
                    range: input.group::<A>().address().into(),
                    joins: input.list(0, Self::root),
                    prunes: input.list(0, Self::root),
                }),
            }),
            5 => RegisterStop(self.flow()),
            6 => Register { channel: self.flow(), is_null: true },
            7 => {
                let set = self.bootstrap();
                let ranges = set.ranges.iter().map(|range| range.groups);
                let bidirectional = ranges.filter(|_| self.flag()).collect();
                let is_scoped = !A::IS_V6 && self.flag();
                Bootstrap {
                    set,
                    flags: RangeFlags { is_scoped, bidirectional },
                    is_copy: self.flag(),
                }
            }
            _ => Assert(
                self.flow(),
                Metric { is_shared: self.flag(), preference: 0, cost: self.byte().into() },
            ),
        };
        self.damaged(message.encode())
    }

    /// The same for DVMRP and mtrace, which IPv6 lacks.
    pub fn dvmrp<A: Family>(&mut self, own: A) -> Vec<u8> {
        use dvmrp::Message::*;
        let subject = dvmrp::Subject::<A> {
            channel: self.flow(),
            length: self.pick(&[None, Some(24), Some(32)]),
        };
        let bytes = match self.byte() % 10 {
            0..3 => Probe { generation: (self.byte() % 2).into(), neighbors: vec![own] }.encode(),
            3..5 => Report(self.list(1, |input| {
                (
                    prefix(input.address::<A>(), input.pick(&[24, 8, 32])),
                    input.pick(&[1, 34, 32, 127]),
                )
            }))
            .encode(),
            5 => Prune(subject, self.pick(&[1, 7200, u32::MAX])).encode(),
            6 => Graft(subject).encode(),
            7 => GraftAck(subject).encode(),
            8 => dvmrp::Message::<A>::AskNeighbors.encode(),
            _ => Trace::<A> {
                is_response: false,
                max_hops: self.byte(),
                group: self.group().address(),
                source: self.address(),
                receiver: self.address(),
                reply_to: self.address(),
                reply_ttl: self.byte(),
                id: 1,
                hops: Vec::new(),
            }
            .encode(),
        };
        self.damaged(bytes)
    }

    fn damaged(&mut self, mut bytes: Vec<u8>) -> Vec<u8> {
        self.damage(&mut bytes);
        checksum::fill(&mut bytes, 2);
        bytes
    }
}
