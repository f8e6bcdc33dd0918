//! Moves a mirror's clock with libfaketime.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use crate::harness::*;
use crate::network::Network;

/// The wrapper fails if a killed process with the same pid has left its semaphore behind, so it is tried a few times.
static LIBRARY: LazyLock<String> = LazyLock::new(|| {
    let ask = |_| Finished::of(Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"]));
    (0..20)
        .map(ask)
        .find(|asked| asked.code == Some(0))
        .unwrap()
        .stdout
        .trim()
        .into()
});

/// The wall clock of every command of one mirror. The monotonic clock is left alone, as a real correction leaves it.
pub struct Clock(PathBuf);

impl Clock {
    pub fn of(mirror: &mut Mirror, offset: &str) -> Option<Self> {
        can_run("/bin/sh", &["-c", "command -v faketime"]).then_some(())?;
        let clock = Self(mirror.scratch.path().join("offset"));
        clock.set(offset);
        mirror.variables.extend([
            ("LD_PRELOAD", LIBRARY.clone()),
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
