//! This process's memory, as the kernel counts it.

use anyhow::{Context, Result};

/// The bytes that are resident now.
pub fn resident_memory() -> Result<u64> {
    status_bytes("VmRSS:")
}

/// The most that have been.
pub fn peak_memory() -> Result<u64> {
    status_bytes("VmHWM:")
}

fn status_bytes(field: &str) -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(field)?.trim().strip_suffix(" kB"));
    Ok(kibibytes.with_context(|| format!("/proc/self/status has no {field}"))?.parse::<u64>()? * 1024)
}
