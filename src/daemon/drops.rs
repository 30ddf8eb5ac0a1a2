//! Logs dropped packets at a limited rate, and keeps the drop samples for `explain`.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tracing::field::display;

use crate::diagnose::{Drops, Evidence, Sample, is_ordinary};
use crate::forward::{DropReason, DropSample};
use crate::types::{IfId, Time};

#[derive(Default)]
pub(super) struct DropLog {
    samples: Drops,
    /// When each kind of drop may next be logged.
    quiet_until: FxHashMap<(Option<IfId>, DropReason), Time>,
}

impl DropLog {
    fn may_log(&mut self, now: Time, interface: Option<IfId>, reason: DropReason) -> bool {
        let quiet_until = self.quiet_until.entry((interface, reason)).or_default();
        let is_due = *quiet_until <= now;
        if is_due {
            *quiet_until = now + Duration::from_secs(if is_ordinary(reason) { 3600 } else { 60 });
        }
        is_due
    }

    pub fn samples(&self) -> &Drops {
        &self.samples
    }

    /// Logs and keeps a drop sample. `name` is the name of its interface.
    pub fn note(
        &mut self,
        now: Time,
        sample: DropSample<IpAddr>,
        name: Option<Arc<str>>,
        is_from_a_host: bool,
        evidence: Evidence,
    ) {
        let DropSample { reason, source, group, .. } = sample;
        if self.may_log(now, sample.interface, reason) {
            let is_readable = !source.is_unspecified() || !group.is_link_local();
            let (sender, group) = is_readable.then(|| (display(source), display(group))).unzip();
            let (interface, cause) = (name.as_deref(), reason.meaning());
            let (is_ordinary, reason) = (is_ordinary(reason), reason.name());
            if is_ordinary {
                tracing::info!(reason, interface, sender, group, cause, "packet dropped");
            } else {
                tracing::warn!(reason, interface, sender, group, cause, "packet dropped");
            }
        }

        let sample = Sample { group, reason, interface: name, sender: source, is_from_a_host };
        self.samples.remember(now, sample, evidence);
    }
}
