//! Puts joins and prunes into as few messages as the link's MTU allows.

use std::collections::BTreeMap;

use super::send;
use crate::protocol::border::outside::Post;
use crate::types::{Family, Group, seconds};
use crate::wire::ip::{PIM, overhead};
use crate::wire::pim::{GroupSet, JoinPrune, Message, Root};

/// The groups of one message.
type Body<A> = Vec<GroupSet<A>>;

pub struct Packer<A: Family> {
    /// The bytes of a message that groups may take.
    room: usize,
    holdtime: u16,
    /// Each neighbour's messages, and how much of the last is taken.
    messages: BTreeMap<A, (Vec<Body<A>>, usize)>,
}

impl<A: Family> Packer<A> {
    pub fn new(post: &Post<A>) -> Self {
        let mtu = (post.link().spec.mtu as usize).clamp(576, 1500);
        let room = mtu - overhead::<A>(PIM) - JoinPrune::<A>::SIZES.0;
        Self { room, holdtime: seconds(post.period() * 7 / 2), messages: BTreeMap::new() }
    }

    /// Adds what must stand in one message (RFC 7761 §4.9.5.2). Prunes that cannot are left out.
    pub fn add(&mut self, to: A, group: Group<A>, join: Option<Root<A>>, mut prunes: Vec<Root<A>>) {
        let ((_, header, each), range) = (JoinPrune::<A>::SIZES, group.address().into());
        prunes.truncate((self.room - header) / each - 1);
        let size = (prunes.len() + usize::from(join.is_some())) * each;
        let (messages, taken) = self.messages.entry(to).or_default();
        let last = messages.last_mut().and_then(|sets| sets.last_mut());
        // The join for a new RP must not stand beside the prune for the old one.
        let is_move = |set: &GroupSet<A>| {
            matches!((join, set.prunes.last()), (Some(Root::Shared(_)), Some(Root::Shared(_))))
        };
        match last.filter(|set| set.range == range) {
            Some(set) if *taken + size <= self.room && !is_move(set) => {
                set.joins.extend(join);
                set.prunes.extend(prunes);
                *taken += size;
            }
            same => {
                let is_apart = same.is_some() || *taken + header + size > self.room;
                let set = GroupSet { range, joins: join.into_iter().collect(), prunes };
                match messages.last_mut().filter(|_| !is_apart) {
                    Some(sets) => sets.push(set),
                    None => {
                        messages.push(vec![set]);
                        *taken = 0;
                    }
                }
                *taken += header + size;
            }
        }
    }

    pub fn send(self, post: &mut Post<A>) {
        for (upstream, (messages, _)) in self.messages {
            for groups in messages {
                send(
                    post,
                    &Message::JoinPrune(JoinPrune { upstream, holdtime: self.holdtime, groups }),
                );
            }
        }
    }
}
