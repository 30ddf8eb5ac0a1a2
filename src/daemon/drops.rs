//! Logs the first drop of each kind, and keeps the samples for `explain`.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tracing::field::display;

use super::Daemon;
use crate::diagnose::{Sample, is_ordinary};
use crate::forward::{DropReason, Notice};
use crate::types::{IfId, Time};

/// When each kind of drop may next be logged.
#[derive(Default)]
pub(super) struct DropLog {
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
}

impl Daemon {
    pub(super) fn note_drop(&mut self, now: Time, notice: Notice) {
        let Notice { reason, source, group, .. } = notice;
        let name = self.name(notice.interface);
        if self.drop_log.may_log(now, notice.interface, reason) {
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
        self.drops.remember(now, Sample { group, reason, interface: name, sender: source });
    }
}
