//! What the stories share. Router 0 is the core unless a story says otherwise.

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::time::Duration;

pub use cbtd::config::Profile;
pub use cbtd::protocol::view::Progress;
pub use cbtd::sim::SegmentKind::*;
pub use cbtd::sim::{Action, Frame, HostId, Plan, RouterId, SegmentId, World};
pub use cbtd::types::{Group, TreeKey};
pub use cbtd::wire::cbt::{ALL_CBT_ROUTERS, Join, Message};
use cbtd::wire::ip::{CBT, IGMP, Packet};

pub const GROUP: Group = Group::v4(Ipv4Addr::new(239, 1, 0, 1));
pub const TREE: TreeKey = TreeKey::Group(GROUP);
/// Long enough for any exchange of messages, and shorter than every timer.
pub const MOMENT: Duration = Duration::from_millis(10);

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn group(number: u32) -> Group {
    Group::new(Ipv4Addr::from_bits(GROUP.address().to_bits() + number)).unwrap()
}

/// Routers without links, on the RFC's timers, with router 0 as every group's core.
pub fn routers(count: usize) -> Plan {
    let mut plan = Plan { groups: vec![GROUP], ..Plan::new(Profile::Rfc, count) };
    plan.configure_all(&format!(
        "cores: {{groups: 239.0.0.0/8, address: {}}}",
        <Plan>::loopback(0)
    ));
    plan
}

/// Links the routers in a row, so that link `n` joins router `n`, its DR, to router `n + 1`. Host
/// `n` sits on a link of its own behind router `n`.
pub fn in_a_row(mut plan: Plan) -> Plan {
    let count = plan.routers.len();
    (1..count).for_each(|next| _ = plan.link(Shared, &[next - 1, next]));
    (0..count).for_each(|router| _ = behind(&mut plan, router));
    plan
}

/// Adds a host on a link of its own.
pub fn behind(plan: &mut Plan, router: RouterId) -> HostId {
    let link = plan.link(HostsOnly, &[router]);
    plan.host(link)
}

type Filter = Box<dyn FnMut(&Frame) -> bool>;

/// A world whose frames are recorded.
pub struct Story {
    world: World,
    frames: Rc<RefCell<Vec<Frame>>>,
    loses: Rc<RefCell<Filter>>,
}

impl Story {
    /// Starts the routers at time zero.
    pub fn cold(plan: Plan) -> Self {
        let loses = Rc::new(RefCell::new(Box::new(|_: &Frame| false) as Filter));
        let mut story = Self { world: World::new(plan, 1, false), frames: Rc::default(), loses };
        let (frames, loses) = (story.frames.clone(), story.loses.clone());
        story.set_tap(move |frame| {
            frames.borrow_mut().push(frame.clone());
            !loses.borrow_mut()(frame)
        });
        story
    }

    /// Starts the routers, and lets them settle.
    pub fn new(plan: Plan) -> Self {
        let mut story = Self::cold(plan);
        story.settles();
        story
    }

    /// Every invariant comes to hold. The frames so far are forgotten.
    #[track_caller]
    pub fn settles(&mut self) {
        self.settle().unwrap_or_else(|violation| panic!("{violation}"));
        self.frames();
    }

    /// The frames since the last call.
    pub fn frames(&mut self) -> Vec<Frame> {
        self.frames.take()
    }

    /// The messages about trees since the last call, such as "r2 join all" or "r1 quit r0".
    pub fn talk(&mut self) -> Vec<String> {
        let frames = self.frames();
        let line = |frame: &Frame| {
            let what = match frame.cbt()? {
                Message::Join(_) => "join",
                Message::Ack { .. } => "ack",
                Message::Quit { .. } => "quit",
                Message::Flush(_) => "flush",
                _ => return None,
            };
            let to = self.plan.owner(frame.packet().destination);
            Some(format!(
                "r{} {what} {}",
                frame.sender?,
                to.map_or("all".into(), |to| format!("r{to}"))
            ))
        };
        frames.iter().filter_map(line).collect()
    }

    /// Loses these frames from now on, and no others.
    pub fn lose(&mut self, is_lost: impl FnMut(&Frame) -> bool + 'static) {
        *self.loses.borrow_mut() = Box::new(is_lost);
    }

    /// Does something, and lets a moment pass.
    pub fn act(&mut self, action: Action) {
        self.apply(action);
        self.run_for(MOMENT);
    }

    pub fn join(&mut self, host: HostId) {
        self.act(Action::Membership(host, TREE, true));
    }

    /// A host leaves, and its router's last-member queries run their course.
    pub fn leave(&mut self, host: HostId) {
        self.act(Action::Membership(host, TREE, false));
        self.run_for(seconds(2));
    }

    /// How many copies of a packet from one host reach another's link.
    pub fn copies(&mut self, from: HostId, to: HostId) -> u32 {
        self.copies_of(GROUP, from, to)
    }

    pub fn copies_of(&mut self, group: Group, from: HostId, to: HostId) -> u32 {
        let journey = self.probe(from, group).unwrap_or_else(|violation| panic!("{violation}"));
        journey.copies.get(&self.plan.hosts[to].segment).copied().unwrap_or(0)
    }

    pub fn progress(&self, router: RouterId) -> Option<Progress> {
        self.router(router).unwrap().tree(TREE).map(|tree| tree.progress)
    }

    pub fn parent(&self, router: RouterId) -> Option<RouterId> {
        match self.progress(router)? {
            Progress::OnTree { parent, .. } => self.plan.owner(parent),
            _ => None,
        }
    }

    pub fn address(&self, router: RouterId, link: SegmentId) -> Ipv4Addr {
        self.plan.ports[self.plan.port(router, link)].address
    }

    /// The link's DR, as this router sees it.
    pub fn dr(&self, router: RouterId, link: SegmentId) -> Option<RouterId> {
        let interface = self.plan.ports[self.plan.port(router, link)].interface;
        self.plan.owner(self.router(router)?.link(interface)?.dr?)
    }

    /// Hands one router a message, as if another had sent it on this link.
    pub fn forge(
        &mut self,
        link: SegmentId,
        from: RouterId,
        to: RouterId,
        is_multicast: bool,
        message: &Message,
    ) {
        let destination = if is_multicast { ALL_CBT_ROUTERS.v4 } else { self.address(to, link) };
        let (source, payload) = (self.address(from, link), &message.encode());
        self.inject(
            link,
            to,
            &Packet { source, destination, protocol: CBT, ttl: 1, payload }.encode(),
        );
    }

    /// Hands a router IGMP, as if a host had sent it.
    pub fn forge_igmp(
        &mut self,
        link: SegmentId,
        source: Ipv4Addr,
        to: RouterId,
        message: &cbtd::wire::igmp::Message,
    ) {
        let (destination, payload) = (Ipv4Addr::new(224, 0, 0, 22), &message.encode());
        self.inject(
            link,
            to,
            &Packet { source, destination, protocol: IGMP, ttl: 1, payload }.encode(),
        );
    }

    pub fn inject(&mut self, link: SegmentId, to: RouterId, bytes: &[u8]) {
        let interface = self.plan.ports[self.plan.port(to, link)].interface;
        self.with_router(to, |router, now| router.handle_packet(now, interface, bytes));
    }

    /// A join for the group, as this router would originate it.
    pub fn join_from(&self, router: RouterId) -> Message {
        Message::Join(Join {
            tree: TREE,
            target: <Plan>::loopback(0),
            originator: <Plan>::loopback(router),
        })
    }

    /// The sum of a router's counters with this reason.
    pub fn count(&self, router: RouterId, reason: &str) -> u64 {
        let counters = self.router(router).unwrap().counters().into_iter();
        counters
            .filter(|(_, counter, _)| counter.names().1 == reason)
            .map(|(.., value)| value)
            .sum()
    }
}

impl Deref for Story {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl DerefMut for Story {
    fn deref_mut(&mut self) -> &mut World {
        &mut self.world
    }
}
