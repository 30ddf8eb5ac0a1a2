//! Reads the configuration file again, and applies what changed.

use super::Daemon;
use crate::config::Config;

impl Daemon {
    /// Returns the verdict, and logs it. On an error, nothing has changed.
    pub(super) fn reload(&mut self) -> Result<String, String> {
        let verdict = self.apply_file();
        match &verdict {
            Ok(outcome) => tracing::info!("{outcome}"),
            Err(error) => tracing::error!(error, "reload failed; the old configuration stays"),
        }
        verdict
    }

    fn apply_file(&mut self) -> Result<String, String> {
        let file = self.origin.file.as_ref().ok_or("the router was started without -c FILE")?;
        let (old, new) = (self.router.config(), Config::load(file).map_err(|e| e.to_string())?);
        let fixed = [
            ("dataplane.shards", old.dataplane != new.dataplane),
            ("control_socket", old.control_socket != new.control_socket),
            ("metrics.listen", old.metrics != new.metrics),
        ];
        if let Some((key, _)) = fixed.iter().find(|(_, differs)| *differs) {
            return Err(format!("{key}: changing this key needs a restart"));
        }
        if *old == new {
            return Ok("reloaded; nothing changed".into());
        }
        self.router.set_config(self.now(), new);
        self.match_interfaces();
        Ok("reloaded".into())
    }
}
