//! The machine that a benchmark runs on.

use std::time::Duration;
use std::{fs, io, thread};

use nix::time::{ClockId, clock_gettime};

/// Its CPUs and its kernel.
pub fn describe() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (cpu, kernel) = (read("/proc/cpuinfo"), read("/proc/sys/kernel/osrelease"));
    let model = cpu.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let (model, kernel) = (model.map_or("CPU", |(_, model)| model), kernel.trim());
    format!("{} × {model}, Linux {kernel}", thread::available_parallelism().map_or(1, usize::from))
}

/// The time that all of its CPUs have spent working, from an arbitrary start, to 10 ms.
///
/// It is the time that they were not idle. The kernel measures that exactly, where it only samples
/// the work at its ticks.
pub(super) fn busy_time() -> io::Result<Duration> {
    let stat = fs::read_to_string("/proc/stat")?;
    let count = stat.lines().skip(1).filter(|line| line.starts_with("cpu")).count() as u32;
    let idle: u64 = stat.split_whitespace().skip(4).take(2).flat_map(str::parse::<u64>).sum();
    let uptime = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME)?);
    Ok(((uptime + Duration::from_secs(3600)) * count)
        .saturating_sub(Duration::from_millis(10 * idle)))
}
