//! Packs PIM joins and prunes into as few Join/Prune messages as the link's MTU allows.

use std::collections::BTreeMap;

use super::send;
use crate::protocol::border::outside::Upstream;
use crate::types::{Family, Group, seconds};
use crate::wire::ip::{PIM, overhead};
use crate::wire::pim::{GroupSet, JoinPrune, Message, Root};

/// The groups of one message.
type Body<A> = Vec<GroupSet<A>>;

pub struct Packer<A: Family> {
    /// The bytes that one message has for group sets.
    room: usize,
    holdtime: u16,
    /// Each upstream neighbour's messages, and the bytes used in the last of them.
    messages: BTreeMap<A, (Vec<Body<A>>, usize)>,
}

impl<A: Family> Packer<A> {
    pub fn new(iface: &Upstream<A>) -> Self {
        let mtu = (iface.link().spec.mtu as usize).clamp(576, 1500);
        let room = mtu - overhead::<A>(PIM) - JoinPrune::<A>::SIZES.0;
        Self { room, holdtime: seconds(iface.period() * 7 / 2), messages: BTreeMap::new() }
    }

    /// Adds entries that must share a message (RFC 7761 §4.9.5.2). Excess prunes are left out.
    pub fn add(&mut self, to: A, group: Group<A>, join: Option<Root<A>>, mut prunes: Vec<Root<A>>) {
        let ((_, header, entry_size), range) = (JoinPrune::<A>::SIZES, group.address().into());
        prunes.truncate((self.room - header) / entry_size - 1);
        let size = (prunes.len() + usize::from(join.is_some())) * entry_size;
        let (messages, used) = self.messages.entry(to).or_default();
        let last = messages.last_mut().and_then(|sets| sets.last_mut());
        // The join for a new RP must not share a group set with the prune for the old RP.
        let changes_rp = |set: &GroupSet<A>| {
            matches!((join, set.prunes.last()), (Some(Root::Shared(_)), Some(Root::Shared(_))))
        };
        match last.filter(|set| set.range == range) {
            Some(set) if *used + size <= self.room && !changes_rp(set) => {
                set.joins.extend(join);
                set.prunes.extend(prunes);
                *used += size;
            }
            same_group => {
                let needs_message = same_group.is_some() || *used + header + size > self.room;
                let set = GroupSet { range, joins: join.into_iter().collect(), prunes };
                match messages.last_mut().filter(|_| !needs_message) {
                    Some(sets) => sets.push(set),
                    None => {
                        messages.push(vec![set]);
                        *used = 0;
                    }
                }
                *used += header + size;
            }
        }
    }

    pub fn send(self, iface: &mut Upstream<A>) {
        for (neighbor, (messages, _)) in self.messages {
            for groups in messages {
                let message = JoinPrune { upstream: neighbor, holdtime: self.holdtime, groups };
                send(iface, &Message::JoinPrune(message));
            }
        }
    }
}
