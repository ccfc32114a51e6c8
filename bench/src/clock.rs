//! The clocks that the benchmarks time threads by.

use std::time::Duration;

use nix::time::ClockId;

/// The time that this thread has run, which leaves out the turns of other processes.
pub fn thread_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().expect("Linux has this clock").into()
}

/// The time that all of this process's threads have run.
pub fn process_time() -> Duration {
    ClockId::CLOCK_PROCESS_CPUTIME_ID.now().expect("Linux has this clock").into()
}
