//! Lets frames collect in the kernel, so that a busy stream wakes us ten times a second and not once for each frame.
//!
//! Waking up costs far more than reading a frame. A timer would not help, since the runtime is still woken by
//! every packet while it waits. So the whole thread sleeps, at the moment when it has nothing left to read.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::follow::Metrics;

/// This is added to the time from a commit to the disk.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// A shorter pause would save nothing.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
/// Below this many frames a second, each frame is read at once.
const BUSY: f64 = 100.0;
const LARGEST_BATCH: u64 = 512 << 10;
/// The stream's pace is averaged over at least this long.
const MEASURE_OVER: Duration = Duration::from_millis(250);
/// The kernel enlarges a socket's buffer only after it has been nearly full. So if the buffer is what shortens the
/// pauses, one in this time is of full length.
const FILL_BUFFER_EVERY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Batching {
    /// The size of the socket's receive buffer.
    socket_buffer: AtomicU64,
    last: Mutex<Option<Measurement>>,
}

#[derive(Clone, Copy)]
struct Measurement {
    at: Instant,
    frames: u64,
    bytes: u64,
    pause: Duration,
    filled_buffer_at: Instant,
}

impl Batching {
    pub fn set_socket_buffer(&self, size: usize) {
        self.socket_buffer.store(size as u64, Relaxed);
    }

    /// Blocks the thread for as long as the next batch of frames takes to collect.
    pub fn pause(&self, metrics: &Metrics) {
        let (at, frames, bytes) = (Instant::now(), metrics.frames.get(), metrics.stream_bytes.get());
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let last = last.get_or_insert(Measurement {
            at,
            frames,
            bytes,
            pause: Duration::ZERO,
            filled_buffer_at: at,
        });
        if at - last.at < MEASURE_OVER {
            return std::thread::sleep(last.pause);
        }
        let [frame_rate, byte_rate] =
            [frames - last.frames, bytes - last.bytes].map(|count| count as f64 / (at - last.at).as_secs_f64());
        let [pause, ideal] =
            [self.socket_buffer.load(Relaxed), u64::MAX].map(|buffer| pause_for(frame_rate, byte_rate, buffer));
        let fills_buffer = pause < ideal && at - last.filled_buffer_at > FILL_BUFFER_EVERY;
        *last = Measurement {
            at,
            frames,
            bytes,
            pause,
            filled_buffer_at: if fills_buffer { at } else { last.filled_buffer_at },
        };
        std::thread::sleep(if fills_buffer { ideal } else { pause });
    }
}

/// The usual pause must not fill the socket's buffer, or the server would have to wait for us. In a backlog, each
/// measurement therefore shortens the pause, until only the network limits the pace.
fn pause_for(frames_per_second: f64, bytes_per_second: f64, socket_buffer: u64) -> Duration {
    let batch = LARGEST_BATCH.min(socket_buffer / 3);
    let pause = Duration::try_from_secs_f64(batch as f64 / bytes_per_second)
        .unwrap_or_default()
        .min(LONGEST_PAUSE);
    if frames_per_second < BUSY || pause < SHORTEST_PAUSE {
        Duration::ZERO
    } else {
        pause
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_busy_stream_pauses_and_never_for_long_enough_to_fill_its_buffer() {
        let millis = |frames: f64, buffer| pause_for(frames, frames * 5000.0, buffer).as_millis();
        assert_eq!(
            [0.0, 20.0, 350.0, 5000.0, 50_000.0].map(|frames| millis(frames, 6 << 20)),
            [0, 0, 100, 20, 0]
        );
        assert_eq!([0, 128 << 10].map(|buffer| millis(350.0, buffer)), [0, 24]);
    }
}
