//! Repeated measurements of one thing.

use std::fmt;

use serde::Serialize;

/// The median of some rounds, with the least and the greatest.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    /// The median.
    pub median: f64,
    /// The least.
    pub min: f64,
    /// The greatest.
    pub max: f64,
}

impl Spread {
    /// # Panics
    /// If there are no rounds.
    pub fn of(rounds: impl IntoIterator<Item = f64>) -> Self {
        let mut rounds: Vec<f64> = rounds.into_iter().collect();
        rounds.sort_by(f64::total_cmp);
        let last = rounds.len() - 1;
        Self { median: rounds[last / 2].midpoint(rounds[rounds.len() / 2]), min: rounds[0], max: rounds[last] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = out.precision().unwrap_or(0);
        let text = format!("{:.places$} ({:.places$} to {:.places$})", self.median, self.min, self.max);
        write!(out, "{text:<width$}", width = out.width().unwrap_or(0))
    }
}

/// The median of many noisy rounds, and the interval that holds the true median with 95% confidence.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Estimate {
    /// The median.
    pub median: f64,
    /// The interval's lower end.
    pub low: f64,
    /// Its upper end.
    pub high: f64,
}

impl Estimate {
    /// It assumes nothing of the noise's shape: the rounds below the true median are as many as a fair coin's heads.
    ///
    /// # Panics
    /// If there are no rounds.
    pub fn of(rounds: impl IntoIterator<Item = f64>) -> Self {
        let mut rounds: Vec<f64> = rounds.into_iter().collect();
        rounds.sort_by(f64::total_cmp);
        let count = rounds.len() as f64;
        let outside = ((count - 1.0 - 1.96 * count.sqrt()) / 2.0) as usize;
        Self { low: rounds[outside], high: rounds[rounds.len() - 1 - outside], median: Spread::of(rounds).median }
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = out.precision().unwrap_or(0);
        write!(out, "{:.places$} (95%: {:.places$} to {:.places$})", self.median, self.low, self.high)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_of_a_hundred_rounds_is_from_the_40th_to_the_61st() {
        let Estimate { median, low, high } = Estimate::of((1..=100).rev().map(f64::from));
        assert_eq!((low, median, high), (40.0, 50.5, 61.0));
        assert_eq!(Estimate::of([7.0]).low, 7.0);
    }
}
