//! The two engines, as seen from the control threads: the policy that both run, and their latest statistics.

use std::cell::OnceCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use fairwire_engine::{CompiledPolicy, Job, Snapshot, Transition};
use fairwire_policy::{Direction, PerDirection};

use super::data_plane::DataPlaneHandle;
use super::stats::{Analysis, Meter, View};

pub(super) struct Engines {
    compiled: Arc<CompiledPolicy>,
    /// A change was interrupted, so either engine may be running some other policy.
    out_of_sync: bool,
    /// Kept so that their memory is reused. One is `None` if a worker never returned it.
    snapshots: PerDirection<Option<Snapshot>>,
    /// `None` unless both snapshots are filled, and of the present policy.
    snapshots_taken: Option<Instant>,
    meters: PerDirection<Meter>,
    analyses: PerDirection<OnceCell<Analysis>>,
    /// Counts the changes to the classes. It starts at random, so that a client notices a restart too.
    revision: u64,
}

/// A change of policy, prepared before the engines are locked because that takes time.
pub(super) struct PlanChange {
    compiled: Arc<CompiledPolicy>,
    transitions: [Transition; 2],
}

impl PlanChange {
    pub fn new(old: &Arc<CompiledPolicy>, compiled: Arc<CompiledPolicy>) -> Self {
        Self { transitions: Direction::ALL.map(|_| Transition::new(old, &compiled)), compiled }
    }
}

impl Engines {
    pub fn new(compiled: Arc<CompiledPolicy>) -> Self {
        Self {
            compiled,
            out_of_sync: false,
            snapshots: PerDirection::default(),
            snapshots_taken: None,
            meters: PerDirection::default(),
            analyses: PerDirection::default(),
            revision: fastrand::u64(..1 << 52),
        }
    }

    pub const fn compiled(&self) -> &Arc<CompiledPolicy> {
        &self.compiled
    }

    pub const fn revision(&self) -> u64 {
        self.revision
    }

    /// Has both engines change policy. If a worker hangs on the way, the change is rolled back in both.
    pub fn change_plan(
        &mut self,
        data_plane: &DataPlaneHandle,
        PlanChange { compiled, transitions }: PlanChange,
    ) -> Result<()> {
        self.outdate_snapshots();
        self.resync(data_plane)?;
        for (direction, transition) in Direction::ALL.into_iter().zip(transitions) {
            if let Err(error) = data_plane.run_job(direction, Job::Apply(transition)) {
                self.out_of_sync = true;
                // If the rollback fails too, it is retried first thing when the worker answers again.
                let _ = self.resync(data_plane);
                return Err(error);
            }
        }
        for direction in Direction::ALL {
            self.meters[direction].renumber(&self.compiled.policy().classes, &compiled.policy().classes);
            if let Some(snapshot) = &mut self.snapshots[direction] {
                snapshot.prepare(&compiled);
            }
        }
        self.revision += u64::from(!Arc::ptr_eq(&self.compiled.policy().classes, &compiled.policy().classes));
        self.compiled = compiled;
        Ok(())
    }

    /// Takes new statistics of both directions.
    pub fn take_snapshots(&mut self, data_plane: &DataPlaneHandle) -> Result<()> {
        self.outdate_snapshots();
        self.resync(data_plane)?;
        let started = Instant::now();
        for direction in Direction::ALL {
            let snapshot = self.snapshot(data_plane, direction)?;
            self.meters[direction].measure(&snapshot);
            self.snapshots[direction] = Some(snapshot);
        }
        self.snapshots_taken = Some(started);
        Ok(())
    }

    pub fn has_snapshots_within(&self, age: Duration) -> bool {
        self.snapshots_taken.is_some_and(|taken| taken.elapsed() < age)
    }

    pub fn rates_are_current(&self) -> bool {
        self.meters.download.is_current() && self.meters.upload.is_current()
    }

    /// The statistics that were taken last.
    pub fn views(&self) -> Result<[View<'_>; 2]> {
        let view = |direction: Direction| {
            let snapshot = self.snapshots[direction].as_ref().context("no snapshot has been taken")?;
            anyhow::Ok(View {
                direction,
                snapshot,
                rates: self.meters[direction].rates(),
                kept_analysis: &self.analyses[direction],
            })
        };
        Ok([view(Direction::Download)?, view(Direction::Upload)?])
    }

    fn outdate_snapshots(&mut self) {
        (self.snapshots_taken, self.analyses) = (None, PerDirection::default());
    }

    fn snapshot(&mut self, data_plane: &DataPlaneHandle, direction: Direction) -> Result<Snapshot> {
        let blank = self.snapshots[direction].take().unwrap_or_else(|| Snapshot::new(&self.compiled));
        match data_plane.run_job(direction, Job::Snapshot(blank))? {
            Job::Snapshot(snapshot) => Ok(snapshot),
            _ => bail!("the worker gave back some other job"),
        }
    }

    /// Asks each engine what it runs, and brings it back to our policy if that is another.
    fn resync(&mut self, data_plane: &DataPlaneHandle) -> Result<()> {
        if self.out_of_sync {
            for direction in Direction::ALL {
                let running = Arc::clone(self.snapshot(data_plane, direction)?.compiled());
                if !Arc::ptr_eq(&running, &self.compiled) {
                    // Restored classes count from zero again, which the meter allows for.
                    data_plane.run_job(direction, Job::Apply(Transition::new(&running, &self.compiled)))?;
                }
            }
            self.out_of_sync = false;
        }
        Ok(())
    }
}
