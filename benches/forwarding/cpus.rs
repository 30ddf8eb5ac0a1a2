//! Who runs where. In a pinned case the generator has the first CPU, and the forwarders have all the others.

use std::sync::LazyLock;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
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
