//! SIGTERM and SIGINT stop a command. SIGHUP makes `run` and `serve` reload, and stops the others.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// For a server: a token that SIGTERM or SIGINT cancels, and the arrivals of SIGHUP.
pub fn stop_and_hangups() -> io::Result<(CancellationToken, Signal)> {
    Ok((
        cancel_on(&[SignalKind::terminate(), SignalKind::interrupt()])?,
        signal(SignalKind::hangup())?,
    ))
}

/// For a command that ends by itself: a token that any of the three cancels, so that it can clean up.
pub fn stop() -> io::Result<CancellationToken> {
    let kinds = [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()];
    cancel_on(&kinds[..if is_under_nohup() { 2 } else { 3 }])
}

fn cancel_on(kinds: &[SignalKind]) -> io::Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in kinds {
        let (mut arrivals, stop) = (signal(*kind)?, stop.clone());
        tokio::spawn(async move {
            arrivals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}

/// `nohup` starts a command with SIGHUP ignored, and installing a handler would undo that.
fn is_under_nohup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    // Bit 0 of the mask is signal 1, SIGHUP.
    ignored.is_some_and(|mask| mask & 1 == 1)
}
