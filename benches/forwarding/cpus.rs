//! Who runs where. In a pinned case the generator has the first CPU, and the forwarders have all the others.

use std::fs;
use std::sync::LazyLock;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::Pid;

static ALL: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu) == Ok(true)).collect()
});

pub fn all() -> &'static [usize] {
    &ALL
}

pub fn generator() -> &'static [usize] {
    &ALL[..1]
}

pub fn forwarders() -> &'static [usize] {
    assert!(ALL.len() > 1, "the benchmark needs two CPUs");
    &ALL[1..]
}

/// Confines this thread, and the threads and processes that it starts from now on.
pub fn confine(cpus: &[usize]) {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|cpu| set.set(*cpu).unwrap());
    sched_setaffinity(Pid::from_raw(0), &set).unwrap();
}

/// The time that all of the machine's CPUs have spent working, from an arbitrary start, to 10 ms.
///
/// It is the time that they were not idle. The kernel measures that exactly, where it only samples
/// the work at its ticks.
pub fn busy_time() -> Duration {
    let stat = fs::read_to_string("/proc/stat").unwrap();
    let count = stat.lines().filter(|line| line.starts_with("cpu")).count() as u32 - 1;
    let idle: u64 = stat.split_whitespace().skip(4).take(2).flat_map(str::parse::<u64>).sum();
    let uptime = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).unwrap());
    (uptime + Duration::from_secs(3600)) * count - Duration::from_millis(10 * idle)
}
