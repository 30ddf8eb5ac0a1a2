//! Waits at the start for what an earlier process, on its way out, still holds.

use std::thread;
use std::time::{Duration, Instant};

/// What is held for longer is not about to be given up.
const GRACE: Duration = Duration::from_secs(3);

/// Repeats `attempt` for a few seconds, while its error says that the thing `is_taken`.
pub(super) fn once_free<T, E>(
    mut attempt: impl FnMut() -> Result<T, E>,
    is_taken: impl Fn(&E) -> bool,
) -> Result<T, E> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(error) if is_taken(&error) && start.elapsed() < GRACE => {
                thread::sleep(Duration::from_millis(20));
            }
            outcome => return outcome,
        }
    }
}
