//! Retries a bind at start-up, while an earlier process that is exiting still holds the address.

use std::thread;
use std::time::{Duration, Instant};

/// A process that holds the address for longer is not about to exit.
const GRACE: Duration = Duration::from_secs(3);

/// Repeats `attempt` for a few seconds, for as long as its error says that the address `is_taken`.
pub(super) fn while_in_use<T, E>(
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
