//! The set of a site's expired versions.
//!
//! It has to be remembered for ever, and a site may be deployed thousands of times. So it is stored as ranges.

use serde::{Deserialize, Serialize};

use crate::data::ledger::VersionName;

/// A set of version numbers, as inclusive ranges in rising order. Between two ranges lies a number that is still
/// kept or was never used, so the set does not grow with the number of deploys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Numbers(Vec<[u64; 2]>);

impl Numbers {
    pub fn contains(&self, number: u64) -> bool {
        self.0.iter().any(|&[first, last]| first <= number && number <= last)
    }

    /// Zero if the set is empty.
    pub fn highest(&self) -> u64 {
        match self.0.last() {
            Some(&[_, last]) => last,
            None => 0,
        }
    }

    /// Adds the number as a range of its own, and then merges the ranges that overlap or touch.
    pub fn insert(&mut self, number: u64) {
        self.0.push([number, number]);
        self.0.sort_unstable();

        let mut merged: Vec<[u64; 2]> = Vec::new();
        for &[first, last] in &self.0 {
            if let Some([_, previous_last]) = merged.last_mut()
                && first <= previous_last.saturating_add(1)
            {
                *previous_last = last.max(*previous_last);
            } else {
                merged.push([first, last]);
            }
        }
        self.0 = merged;
    }

    /// Takes the partial copy's number out of the set. It is the only one that is ever used again.
    pub fn remove_partial(&mut self) {
        // That number is the lowest there is, so it can only be the start of the first range.
        if let Some([first, _]) = self.0.first_mut()
            && *first == VersionName::PARTIAL
        {
            *first += 1;
        }
        // A range that held nothing else is empty after that.
        self.0.retain(|[first, last]| first <= last);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expired_numbers_merge_into_ranges() {
        let mut numbers = Numbers::default();
        for number in [5, 2, 0, 3, 1, 3, 7, 6] {
            numbers.insert(number);
        }
        assert_eq!(numbers.0, [[0, 3], [5, 7]]);

        numbers.remove_partial();
        assert_eq!(numbers.0, [[1, 3], [5, 7]]);
    }
}
