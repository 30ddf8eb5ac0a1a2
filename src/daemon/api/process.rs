//! The process's own CPU time and memory, under the names that Prometheus's clients give them.

use nix::time::{ClockId, clock_gettime};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

/// Each gauge's name, its line in /proc/self/status, and its help.
const MEMORY: [(&str, &str, &str); 2] = [
    ("process_resident_memory_bytes", "VmRSS:", "Resident memory, with the packet rings"),
    ("process_virtual_memory_bytes", "VmSize:", "Virtual memory"),
];

/// Adds the readings that the system gives.
pub(super) fn register(registry: &mut Registry) {
    if let Ok(time) = clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID) {
        let seconds = ConstCounter::new(std::time::Duration::from(time).as_secs_f64());
        registry.register("process_cpu_seconds", "User and system CPU time", seconds);
    }
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    for (name, label, help) in MEMORY {
        let line = status.lines().find_map(|line| line.strip_prefix(label)?.strip_suffix("kB"));
        if let Some(kibibytes) = line.and_then(|number| number.trim().parse::<i64>().ok()) {
            registry.register(name, help, ConstGauge::new(kibibytes << 10));
        }
    }
}
