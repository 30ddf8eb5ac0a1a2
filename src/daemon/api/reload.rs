//! Reads the configuration file again, and applies what changed.
//!
//! The file is read and parsed on the thread that asks, since either may take long.

use std::io;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crossbeam::channel::{self, Sender};
use parking_lot::Mutex;

use super::calls::Caller;
use super::client::ANSWER_TIMEOUT;
use crate::config::Config;
use crate::daemon::privileges;

/// What a reload reads.
enum Source {
    File(PathBuf),
    /// The configuration from the command line, of which only the key file is read again.
    Flags(Box<Config<IpAddr>>),
    Nothing,
}

/// Whether a bind-mounted file has since been replaced outside, as most editors do when saving.
fn is_replaced(file: &Path) -> bool {
    // A rename during one lookup also shows no links, so several lookups must agree.
    (0..3).all(|_| file.metadata().is_ok_and(|status| status.is_file() && status.nlink() == 0))
        && file.symlink_metadata().is_ok_and(|status| status.is_file())
}

/// Reloads from any thread but the control thread.
#[derive(Clone)]
pub struct Reloader {
    /// Locked during a reload, so that an older text never overtakes a newer one.
    source: Arc<Mutex<Source>>,
    caller: Caller,
}

/// Passes SIGHUP to the thread that reloads.
pub struct ReloadTrigger(Sender<()>);

impl ReloadTrigger {
    pub fn request_reload(&self) {
        // If a reload is already queued, it will read the newest file.
        let _ = self.0.try_send(());
    }
}

impl Reloader {
    pub(in crate::daemon) fn new(
        file: Option<PathBuf>,
        config: &Config<IpAddr>,
        caller: Caller,
    ) -> Self {
        let source = match (file, &config.mesh) {
            (Some(file), _) => Source::File(file),
            (_, Some(mesh)) if mesh.key_file.is_some() => Source::Flags(config.clone().into()),
            _ => Source::Nothing,
        };
        Self { source: Arc::new(Mutex::new(source)), caller }
    }

    /// Starts the thread that reloads on SIGHUP. It logs each outcome.
    pub fn start(self) -> io::Result<(ReloadTrigger, JoinHandle<()>)> {
        let (reload_trigger, waiting) = channel::bounded(1);
        let serve = move || waiting.iter().for_each(|()| drop(self.reload()));
        Ok((
            ReloadTrigger(reload_trigger),
            thread::Builder::new().name("reload".into()).spawn(serve)?,
        ))
    }

    /// Reloads, and logs and returns the outcome. On an error, nothing has changed.
    pub fn reload(&self) -> Result<String, String> {
        let source = self.source.lock();
        let new = match &*source {
            Source::File(file) if is_replaced(file) => Err(format!(
                "{} was replaced outside this container, which still sees the old file; bind its folder, and restart",
                file.display()
            )),
            Source::File(file) => Config::load(file).map_err(|error| error.to_string()),
            Source::Flags(config) => Ok(Config::clone(config)),
            Source::Nothing => Err("the router was started without -c FILE".to_owned()),
        };
        let new = new.and_then(|config| Ok((config.keys()?, config)));
        new.iter().for_each(|(_, config)| privileges::warn_of_readable_key(config));
        self.caller.call(ANSWER_TIMEOUT, |daemon| daemon.reload(new))?
    }
}
