//! A local socket through which a command reaches the daemon. Connecting wakes the daemon's queues, and the
//! reply is the cursors that it has not saved yet.
//!
//! Nothing depends on it. Without it, as from another container, the daemon finds queued work at its next
//! poll, and `status` shows the saved cursors. The socket is in Linux's abstract namespace, so that it leaves
//! no file for a backup to stumble over.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use super::{Cursor, Database, Topic};

/// How long either end waits for the other.
const PATIENCE: Duration = Duration::from_secs(1);
/// A command reads no more of a reply than this many bytes.
const MAX_REPLY_SIZE: u64 = 4 << 20;

impl Database {
    /// The daemon's end of the socket. Returns only if the socket cannot be used.
    pub async fn answer_commands(&self) -> io::Result<()> {
        let listener = UnixListener::bind(self.socket_name()?)?;
        loop {
            let (mut command, _) = listener.accept().await?;
            if !self.is_trusted(&command) {
                continue;
            }

            self.announce(Topic::Queues);
            let reply = serde_json::to_vec(&self.unsaved_cursors())?;
            // A command that has gone away, or does not read, is no fault of the daemon's.
            let _ = timeout(PATIENCE, command.write_all(&reply)).await;
        }
    }

    /// Wakes the daemon, and returns its unsaved cursors. The list is empty if no daemon answers in time.
    pub(super) async fn ask_writer(&self) -> Vec<Cursor> {
        match timeout(PATIENCE, self.read_reply()).await {
            Ok(Some(cursors)) => cursors,
            Ok(None) | Err(_) => Vec::new(),
        }
    }

    async fn read_reply(&self) -> Option<Vec<Cursor>> {
        let name = self.socket_name().ok()?;
        let daemon = UnixStream::connect(name).await.ok()?;
        if !self.is_trusted(&daemon) {
            return None;
        }

        let mut reply = Vec::new();
        daemon.take(MAX_REPLY_SIZE).read_to_end(&mut reply).await.ok()?;
        serde_json::from_slice(&reply).ok()
    }

    /// The name is made from the inode, so that every path to one database gives the same name.
    fn socket_name(&self) -> io::Result<String> {
        let file = self.path.metadata()?;
        // The leading NUL puts the name in the abstract namespace.
        Ok(format!("\0wisp-mirror/{}/{}", file.dev(), file.ino()))
    }

    /// An abstract socket has no permissions, so each end checks that the other is root or the database's owner.
    fn is_trusted(&self, other: &UnixStream) -> bool {
        let Ok(peer) = other.peer_cred() else {
            return false;
        };
        if peer.uid() == 0 {
            return true;
        }
        self.path.metadata().is_ok_and(|file| file.uid() == peer.uid())
    }
}
