use std::time::Duration;

use super::*;
use crate::protocol::context::Ground;
use crate::types::Net;
use crate::wire::bootstrap::{Candidate, RangeCores};

/// An unconfigured router at 10.0.0.5.
struct Alone(Ground, CoreDiscovery, Relays);

impl Alone {
    fn new() -> Self {
        let ground = Ground::with_one_link("timers: {profile: rfc}");
        let cores = CoreDiscovery::new(ground.id);
        let mut alone = Self(ground, cores, Relays::default());
        alone.lend().follow_own_address();
        alone
    }

    fn lend(&mut self) -> Discovering<'_> {
        self.1.lend(self.0.cx(), &mut self.2)
    }

    /// The BSR and the core of a group, this many seconds after the start.
    fn at(&mut self, seconds: u64) -> [Option<u8>; 2] {
        while self.1.bootstrap_deadline() <= Time::ZERO + Duration::from_secs(seconds) {
            self.0.now = self.0.now.max(self.1.bootstrap_deadline());
            self.lend().bootstrap_timeout();
        }
        let core =
            self.1.map(&self.0.cx(), &Default::default()).core_of("239.1.1.1".parse().unwrap());
        [self.1.bsr.map(|bsr| bsr.address), core.map(|core| core.0)]
            .map(|one| Some(one?.octets()[3]))
    }
}

#[test]
fn a_lone_candidate_becomes_bsr_and_core_after_the_override_time() {
    let mut alone = Alone::new();
    assert_eq!([alone.at(4), alone.at(6)], [[None; 2], [Some(5); 2]]);
}

#[test]
fn a_better_bsr_is_followed_until_it_falls_silent() {
    let (mut alone, bsr) = (Alone::new(), Ipv4Addr::new(10, 0, 0, 9));
    let cores = vec![Candidate { core: Core(bsr), holdtime: 150, priority: 1 }];
    let ranges = vec![RangeCores { groups: Net::GROUPS, total: 1, cores }];
    let message = Bootstrap { tag: 1, hash_mask_length: 30, priority: 7, bsr, ranges };
    let mut lent = alone.lend();
    lent.receive_bootstrap(Origin { link: IfId(0), router: bsr, multicast: true }, message);
    assert!(matches!(lent.finish()[..], [News::Set]));
    assert_eq!([alone.at(120), alone.at(200)], [[Some(9); 2], [Some(5); 2]]);
}
