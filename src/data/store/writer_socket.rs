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

const PATIENCE: Duration = Duration::from_secs(1);
const MAX_REPLY_SIZE: u64 = 4 << 20;

impl Database {
    /// For the daemon. Returns only if the socket cannot be used.
    pub async fn answer_commands(&self) -> io::Result<()> {
        let listener = UnixListener::bind(self.socket_name()?)?;
        loop {
            let (mut command, _) = listener.accept().await?;
            if self.is_trusted(&command) {
                self.announce(Topic::Queues);
                timeout(
                    PATIENCE,
                    command.write_all(&serde_json::to_vec(&self.unsaved_cursors())?),
                )
                .await
                .ok();
            }
        }
    }

    /// Wakes the daemon, and returns its unsaved cursors. Returns none if no daemon answers.
    pub(super) async fn ask_writer(&self) -> Vec<Cursor> {
        let ask = async {
            let (daemon, mut reply) = (UnixStream::connect(self.socket_name().ok()?).await.ok()?, Vec::new());
            self.is_trusted(&daemon)
                .then_some(daemon)?
                .take(MAX_REPLY_SIZE)
                .read_to_end(&mut reply)
                .await
                .ok()?;
            serde_json::from_slice(&reply).ok()
        };
        timeout(PATIENCE, ask).await.ok().flatten().unwrap_or_default()
    }

    /// The name is made from the inode, so that every path to one database gives the same name.
    fn socket_name(&self) -> io::Result<String> {
        self.path
            .metadata()
            .map(|file| format!("\0wisp-mirror/{}/{}", file.dev(), file.ino()))
    }

    /// An abstract socket has no permissions, so each end checks that the other is root or the database's owner.
    fn is_trusted(&self, other: &UnixStream) -> bool {
        let (user, file) = (other.peer_cred().map(|peer| peer.uid()), self.path.metadata());
        user.is_ok_and(|user| user == 0 || file.is_ok_and(|file| file.uid() == user))
    }
}
