//! Reads the configuration file again, and applies what changed.
//!
//! The file is read and parsed on the thread that asks, since either may take long.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crossbeam::channel::{self, Sender};
use parking_lot::Mutex;

use super::Daemon;
use super::calls::Caller;
use super::client::PATIENCE;
use crate::config::Config;

/// How many reloads there have been.
#[derive(Clone, Copy, Default)]
pub(super) struct Reloads {
    pub applied: u64,
    pub refused: u64,
}

/// Reloads from any thread but the control thread.
#[derive(Clone)]
pub(super) struct Reloader {
    /// Locked during a reload, so that an older text never overtakes a newer one.
    file: Arc<Mutex<Option<PathBuf>>>,
    caller: Caller,
}

/// The way from SIGHUP to the thread that reloads.
pub(super) struct Hangups(Sender<()>);

impl Hangups {
    pub fn pass_on(&self) {
        // One that waits already will read the newest text.
        let _ = self.0.try_send(());
    }
}

impl Reloader {
    pub fn new(file: Option<PathBuf>, caller: Caller) -> Self {
        Self { file: Arc::new(Mutex::new(file)), caller }
    }

    /// Starts the thread that serves SIGHUP. Its verdicts are in the log.
    pub fn start(self) -> io::Result<(Hangups, JoinHandle<()>)> {
        let (hangups, waiting) = channel::bounded(1);
        let serve = move || waiting.iter().for_each(|()| drop(self.reload()));
        Ok((Hangups(hangups), thread::Builder::new().name("reload".into()).spawn(serve)?))
    }

    /// Returns the verdict, and logs it. On an error, nothing has changed.
    pub fn reload(&self) -> Result<String, String> {
        let file = self.file.lock();
        let new = match &*file {
            Some(file) => Config::load(file).map_err(|error| error.to_string()),
            None => Err("the router was started without -c FILE".to_owned()),
        };
        self.caller.call(PATIENCE, |daemon| daemon.reload(new))?
    }
}

/// The top-level keys whose values differ.
fn differences(old: &Config, new: &Config) -> Vec<&'static str> {
    let keys = [
        ("interfaces", old.interfaces != new.interfaces),
        ("cores", old.cores != new.cores),
        ("routes", old.routes != new.routes),
        ("bootstrap", old.bootstrap() != new.bootstrap()),
        ("ssm_ranges", old.ssm_ranges != new.ssm_ranges),
        ("msnip", old.msnip != new.msnip),
        ("border", old.border != new.border),
        ("timers", old.timers != new.timers),
        ("limits", old.limits != new.limits),
        ("decapsulate_from", old.decapsulate_from != new.decapsulate_from),
    ];
    keys.into_iter().filter_map(|(key, differs)| differs.then_some(key)).collect()
}

impl Daemon {
    fn reload(&mut self, new: Result<Config, String>) -> Result<String, String> {
        let outcome = new.and_then(|new| self.apply(new));
        match &outcome {
            Ok(changed) => {
                self.reloads.applied += 1;
                tracing::info!(changed, "reloaded");
            }
            Err(error) => {
                self.reloads.refused += 1;
                tracing::error!(error, "reload failed; the old configuration stays");
            }
        }
        outcome.map(|changed| format!("reloaded; {changed} changed"))
    }

    /// Returns what changed.
    fn apply(&mut self, new: Config) -> Result<String, String> {
        let old = self.router.config();
        let fixed = [
            ("dataplane.shards", old.dataplane != new.dataplane),
            ("control_socket", old.control_socket != new.control_socket),
            ("metrics.listen", old.metrics != new.metrics),
        ];
        if let Some((key, _)) = fixed.iter().find(|(_, differs)| *differs) {
            return Err(format!("{key}: changing this key needs a restart"));
        }
        let changed = differences(old, &new);
        if *old != new {
            self.router.set_config(self.now(), new);
        }
        // This also gives a port that could not be opened another try.
        self.match_interfaces();
        self.flush();
        Ok(if changed.is_empty() { "nothing".to_owned() } else { changed.join(", ") })
    }
}
