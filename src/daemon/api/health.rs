//! Whether the router works, for `/healthz` and `cbtd health`.

use crate::daemon::state::Daemon;
use crate::diagnose::Condition;

impl Daemon {
    /// The error says why the router can do nothing for its hosts.
    pub(super) fn health(&self) -> Result<(), String> {
        if !self.interfaces.has_started() {
            let awaited = self.interfaces.awaited().unwrap_or("it is about to".into());
            return Err(format!("this process has not taken over yet: {awaited}"));
        }
        if !self.interfaces.all().values().any(|interface| interface.condition == Condition::Up) {
            return Err("no interface is up".into());
        }
        if self.mesh.as_ref().is_some_and(|mesh| mesh.is_cut_off(&self.wiring)) {
            return Err("the mesh reaches none of its peers; `cbtd show peers` says why".into());
        }
        self.interfaces.cluster().and_then(|cluster| cluster.failure()).map_or(Ok(()), Err)
    }
}
