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

/// The clock of [`thread_time`], for other threads to read. That also brings this thread's part of [`process_time`] up
/// to date, which Linux otherwise does only at its scheduler's ticks.
pub fn thread_clock() -> ClockId {
    let mut clock = 0;
    // SAFETY: the thread is this one, so it exists, and `clock` outlives the call.
    let error = unsafe { nix::libc::pthread_getcpuclockid(nix::libc::pthread_self(), &raw mut clock) };
    assert_eq!(error, 0, "Linux has this clock");
    ClockId::from_raw(clock)
}
