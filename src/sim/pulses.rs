//! Gives some or all routers of a plan the `auto` profile.

use fastrand::Rng;

use super::layout::LARGE;
use super::plan::Plan;
use crate::config::Profile;
use crate::types::Family;

/// Pulses beside the RFC's timers are slow to simulate, so that mix is rare in networks with more
/// routers than this.
const FEW: usize = 6;

pub(super) fn draw<A: Family>(plan: &mut Plan<A>, rng: &mut Rng) {
    let count = plan.routers.len();
    if plan.profile == Profile::Rfc && count > FEW && (count > LARGE || rng.u8(..8) != 0) {
        return;
    }
    let has_plain = plan.routers.iter().any(|router| router.is_plain);
    let is_everywhere = plan.profile == Profile::Auto || rng.bool() && !has_plain;
    let is_fast_too =
        plan.profile == Profile::Rfc && !is_everywhere && !has_plain && count <= FEW && rng.bool();
    for router in
        plan.routers.iter_mut().filter(|node| is_everywhere || rng.bool() && !node.is_plain)
    {
        let pulses =
            |timers: &str| timers.replace('}', ", pulse_interval: 100ms, election_time: 100ms}");
        router.timers = Some(match plan.profile {
            Profile::Fast => pulses(router.timers.as_deref().unwrap_or("{profile: fast}")),
            _ => "{profile: auto}".to_owned(),
        });
    }
    if is_fast_too {
        plan.routers[rng.usize(..count)].timers = Some("{profile: fast}".to_owned());
    }
}
