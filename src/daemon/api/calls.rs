//! Runs other threads' jobs on the control thread, without starving the protocols.

use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender};

use crate::daemon::state::Daemon;
use crate::dataplane::Wake;

type Job = Box<dyn FnOnce(&mut Daemon) + Send>;

/// After a job, the protocols have the control thread for this many times as long.
const REST_FACTOR: u32 = 2;

/// Hands jobs to the control thread.
#[derive(Clone)]
pub(in crate::daemon) struct Caller {
    jobs: Sender<Job>,
    wake: Wake,
}

/// The control thread's end of the job queue.
pub(in crate::daemon) struct Calls {
    jobs: Receiver<Job>,
    rest_until: Instant,
}

pub(in crate::daemon) fn channel(wake: Wake) -> (Caller, Calls) {
    let (sender, jobs) = channel::bounded(256);
    (Caller { jobs: sender, wake }, Calls { jobs, rest_until: Instant::now() })
}

impl Caller {
    /// Queues `job`, and waits at most `timeout` for its result.
    pub fn call<T: Send + 'static>(
        &self,
        timeout: Duration,
        job: impl FnOnce(&mut Daemon) -> T + Send + 'static,
    ) -> Result<T, String> {
        let (reply, answer) = channel::bounded(1);
        // The reply fails if the caller has timed out, which is harmless.
        let _ = self.jobs.try_send(Box::new(move |daemon| drop(reply.send(job(daemon)))));
        (self.wake)();
        answer.recv_timeout(timeout).map_err(|_| "the router does not answer".into())
    }
}

impl Calls {
    /// Runs one job, unless the rest after the previous job still lasts.
    pub fn serve(&mut self, daemon: &mut Daemon) {
        let start = Instant::now();
        if start >= self.rest_until
            && let Ok(job) = self.jobs.try_recv()
        {
            job(daemon);
            self.rest_until = Instant::now() + start.elapsed() * REST_FACTOR;
        }
    }

    /// How long until [`serve`](Self::serve) has something to do.
    pub fn pause(&self) -> Duration {
        match self.jobs.is_empty() {
            true => Duration::MAX,
            false => self.rest_until.saturating_duration_since(Instant::now()),
        }
    }
}
