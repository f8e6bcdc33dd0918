//! Moves a mirror's clock with libfaketime.

use std::path::PathBuf;
use std::time::Duration;

use crate::harness::*;
use crate::network::Network;

/// The wall clock of every command of one mirror. The monotonic clock is left alone, as a real correction leaves it.
pub struct Clock(PathBuf);

impl Clock {
    pub fn of(mirror: &mut Mirror, offset: &str) -> Option<Self> {
        can_run("faketime", &["now", "true"]).then_some(())?;
        let library =
            Finished::of(std::process::Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"]));
        let clock = Self(mirror.scratch.path().join("offset"));
        clock.set(offset);
        mirror.variables.extend([
            ("LD_PRELOAD", library.succeeds().trim().into()),
            ("FAKETIME_TIMESTAMP_FILE", clock.0.display().to_string()),
            ("FAKETIME_NO_CACHE", "1".into()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
            ("NO_FAKE_STAT", "1".into()),
        ]);
        Some(clock)
    }

    pub fn set(&self, offset: &str) {
        std::fs::write(self.0.with_extension("new"), offset).unwrap();
        std::fs::rename(self.0.with_extension("new"), &self.0).unwrap();
    }

    /// Lets time pass for the mirror and for the servers alike.
    pub fn pass_hours(&self, network: &Network, hours: u64) {
        let mut world = network.world.lock();
        world.clock_offset += Duration::from_secs(hours * 3600);
        self.set(&format!("+{}", world.clock_offset.as_secs()));
    }
}
