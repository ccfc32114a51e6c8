//! A snapshot together with its rates.

use std::cell::OnceCell;

use fairwire_engine::Snapshot;
use fairwire_policy::Direction;

use super::analysis::Analysis;
use super::meter::Rates;

/// One direction at one moment, as numbers. Text is made only for the rows that somebody picks.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub direction: Direction,
    pub snapshot: &'a Snapshot,
    pub rates: &'a Rates,
    pub kept_analysis: &'a OnceCell<Analysis>,
}

impl<'a> View<'a> {
    /// It is worked out once for all the clients that share the snapshot.
    pub fn analysis(self) -> &'a Analysis {
        self.kept_analysis.get_or_init(|| Analysis::of(self))
    }
}
