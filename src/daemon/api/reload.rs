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
use super::client::PATIENCE;
use crate::config::Config;
use crate::daemon::privileges;

/// What there is to read again.
enum Source {
    File(PathBuf),
    /// The key file that these flags name.
    Flags(Box<Config<IpAddr>>),
    Nothing,
}

/// Whether a file that was bound in by itself has since been replaced, as most editors do.
fn is_replaced(file: &Path) -> bool {
    // A rename may come between the lookup and its answer, once.
    (0..3).all(|_| file.metadata().is_ok_and(|one| one.is_file() && one.nlink() == 0))
        && file.symlink_metadata().is_ok_and(|one| one.is_file())
}

/// Reloads from any thread but the control thread.
#[derive(Clone)]
pub struct Reloader {
    /// Locked during a reload, so that an older text never overtakes a newer one.
    source: Arc<Mutex<Source>>,
    caller: Caller,
}

/// The way from SIGHUP to the thread that reloads.
pub struct Hangups(Sender<()>);

impl Hangups {
    pub fn pass_on(&self) {
        // One that waits already will read the newest text.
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

    /// Starts the thread that serves SIGHUP. Its verdicts are in the log.
    pub fn start(self) -> io::Result<(Hangups, JoinHandle<()>)> {
        let (hangups, waiting) = channel::bounded(1);
        let serve = move || waiting.iter().for_each(|()| drop(self.reload()));
        Ok((Hangups(hangups), thread::Builder::new().name("reload".into()).spawn(serve)?))
    }

    /// Returns the verdict, and logs it. On an error, nothing has changed.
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
        new.iter().for_each(|(_, config)| privileges::warn_of_open_key(config));
        self.caller.call(PATIENCE, |daemon| daemon.reload(new))?
    }
}
