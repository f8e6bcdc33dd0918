//! Lets frames collect in the kernel, so that a busy stream wakes us ten times a second and not once for each frame.
//!
//! Waking up costs far more than reading a frame. A timer would not help, since the runtime is still woken by
//! every packet while it waits. So the whole thread sleeps, at the moment when it has nothing left to read.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::follow::Metrics;

/// A pause is added to the time from a commit to the disk, so it is kept short.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// A shorter pause would save nothing.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
/// Below this many frames a second, each frame is read at once.
const BUSY_FRAME_RATE: f64 = 100.0;
/// The most bytes that one pause should let collect.
const LARGEST_BATCH: u64 = 512 << 10;
/// The stream's pace is averaged over at least this long.
const MEASURE_OVER: Duration = Duration::from_millis(250);
/// The kernel enlarges a socket's buffer only after it has been nearly full. So if a small buffer is what shortens
/// the pauses, one pause in this time ignores the buffer's size.
const FILL_BUFFER_EVERY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Batching {
    /// The size of the socket's receive buffer.
    socket_buffer: AtomicU64,
    /// It is `None` until the first pause.
    pace: Mutex<Option<StreamPace>>,
}

/// The stream's counters when they were last read, and the pause that was chosen then.
struct StreamPace {
    measured_at: Instant,
    frames: u64,
    bytes: u64,
    pause: Duration,
    /// When a pause last ignored the buffer's size. See [`FILL_BUFFER_EVERY`].
    filled_buffer_at: Instant,
}

impl Batching {
    pub fn set_socket_buffer(&self, size: usize) {
        self.socket_buffer.store(size as u64, Relaxed);
    }

    /// Blocks the thread for as long as the next batch of frames takes to collect.
    pub fn pause(&self, metrics: &Metrics) {
        let now = Instant::now();
        let frames = metrics.frames.get();
        let bytes = metrics.stream_bytes.get();

        let mut pace = self.pace.lock().unwrap_or_else(PoisonError::into_inner);
        let pace = pace.get_or_insert(StreamPace {
            measured_at: now,
            frames,
            bytes,
            pause: Duration::ZERO,
            filled_buffer_at: now,
        });
        let elapsed = now - pace.measured_at;
        if elapsed < MEASURE_OVER {
            std::thread::sleep(pace.pause);
            return;
        }

        let frame_rate = (frames - pace.frames) as f64 / elapsed.as_secs_f64();
        let byte_rate = (bytes - pace.bytes) as f64 / elapsed.as_secs_f64();
        pace.measured_at = now;
        pace.frames = frames;
        pace.bytes = bytes;
        pace.pause = pause_for(frame_rate, byte_rate, self.socket_buffer.load(Relaxed));

        let pause_with_any_buffer = pause_for(frame_rate, byte_rate, u64::MAX);
        let is_buffer_too_small = pace.pause < pause_with_any_buffer;
        if is_buffer_too_small && now - pace.filled_buffer_at > FILL_BUFFER_EVERY {
            pace.filled_buffer_at = now;
            std::thread::sleep(pause_with_any_buffer);
        } else {
            std::thread::sleep(pace.pause);
        }
    }
}

/// The usual pause for a stream of this pace.
///
/// It must not fill the socket's buffer, or the server would have to wait for us. In a backlog, each
/// measurement therefore shortens the pause, until only the network limits the pace.
fn pause_for(frames_per_second: f64, bytes_per_second: f64, socket_buffer: u64) -> Duration {
    let batch_size = LARGEST_BATCH.min(socket_buffer / 3);
    let seconds_to_collect = batch_size as f64 / bytes_per_second;
    // A silent stream divides by zero. That is no duration, and gives no pause.
    let time_to_collect = Duration::try_from_secs_f64(seconds_to_collect).unwrap_or_default();
    let pause = time_to_collect.min(LONGEST_PAUSE);

    if frames_per_second < BUSY_FRAME_RATE || pause < SHORTEST_PAUSE {
        Duration::ZERO
    } else {
        pause
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES_PER_FRAME: f64 = 5000.0;
    const LARGE_BUFFER: u64 = 6 << 20;

    #[test]
    fn only_a_busy_stream_pauses_and_never_for_long_enough_to_fill_its_buffer() {
        for (frames_per_second, buffer, expected_millis) in [
            (0.0, LARGE_BUFFER, 0),
            (20.0, LARGE_BUFFER, 0),
            (350.0, LARGE_BUFFER, 100),
            (5000.0, LARGE_BUFFER, 20),
            (50_000.0, LARGE_BUFFER, 0),
            (350.0, 0, 0),
            (350.0, 128 << 10, 24),
        ] {
            let pause = pause_for(frames_per_second, frames_per_second * BYTES_PER_FRAME, buffer);
            assert_eq!(
                pause.as_millis(),
                expected_millis,
                "{frames_per_second} frames a second, with a buffer of {buffer}"
            );
        }
    }
}
