//! Detects whether this machine's reverse-path filter (`rp_filter`) is dropping packets.

/// Watches the kernel's count of packets that `rp_filter` has dropped.
pub struct FilterWatch(u64);

fn dropped() -> Option<u64> {
    let text = std::fs::read_to_string("/proc/thread-self/net/netstat").ok()?;
    let mut lines =
        text.lines().filter(|line| line.starts_with("TcpExt:")).map(|line| line.split(' '));
    let mut columns = lines.next()?.zip(lines.next()?);
    columns.find(|(name, _)| *name == "IPReversePathFilter")?.1.parse().ok()
}

impl FilterWatch {
    /// Starts to count.
    pub fn start() -> Self {
        Self(dropped().unwrap_or(0))
    }

    /// How many packets of any kind the filter has dropped since the start.
    pub fn dropped(&self) -> u64 {
        dropped().unwrap_or(0).saturating_sub(self.0)
    }
}
