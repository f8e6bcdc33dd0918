//! SIGTERM and SIGINT stop a command. SIGHUP makes `run` and `serve` reload, and stops the others.
//!
//! A signal does not end the process. It cancels a token, so that the command can clean up first.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// In a mask of signals, bit 0 is signal 1, which is SIGHUP.
const SIGHUP_BIT: u64 = 1;

/// The signals for a command that runs until it is stopped.
pub struct ServerSignals {
    /// SIGTERM or SIGINT cancels it.
    pub stop: CancellationToken,
    /// The arrivals of SIGHUP.
    pub hangups: Signal,
}

impl ServerSignals {
    pub fn listen() -> io::Result<Self> {
        let stop = cancel_on(&[SignalKind::terminate(), SignalKind::interrupt()])?;
        let hangups = signal(SignalKind::hangup())?;
        Ok(Self { stop, hangups })
    }
}

/// For a command that ends by itself: a token that any of the three signals cancels.
pub fn stop() -> io::Result<CancellationToken> {
    let mut kinds = vec![SignalKind::terminate(), SignalKind::interrupt()];
    // `nohup` starts a command with SIGHUP ignored, and installing a handler would undo that.
    if !is_hangup_ignored() {
        kinds.push(SignalKind::hangup());
    }
    cancel_on(&kinds)
}

fn cancel_on(kinds: &[SignalKind]) -> io::Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in kinds {
        let mut arrivals = signal(*kind)?;
        let stop = stop.clone();
        tokio::spawn(async move {
            arrivals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}

/// Reads the mask of ignored signals that Linux shows. On a system without `/proc`, the answer is no.
fn is_hangup_ignored() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    for line in status.lines() {
        if let Some(hexadecimal) = line.strip_prefix("SigIgn:")
            && let Ok(mask) = u64::from_str_radix(hexadecimal.trim(), 16)
        {
            return mask & SIGHUP_BIT != 0;
        }
    }
    false
}
