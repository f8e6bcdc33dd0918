//! A data directory, the binary, and ways to wait for what it does.

use std::fmt::Debug;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};
use tempfile::TempDir;

use crate::network::records::Files;
use crate::network::{Author, Network};

pub const BINARY: &str = env!("CARGO_BIN_EXE_wisp-mirror");
const PATIENCE: Duration = Duration::from_secs(40);
const SEEDS_AT_A_TIME: usize = 8;

/// Waits until `look` gives what is expected.
#[track_caller]
pub fn until_eq<T: PartialEq + Debug>(expected: T, mut look: impl FnMut() -> T) {
    let start = Instant::now();
    loop {
        let found = look();
        if found == expected {
            return;
        }
        assert!(
            start.elapsed() < PATIENCE,
            "waited in vain for {:.2000}\nand last saw {:.2000}",
            format!("{expected:?}"),
            format!("{found:?}")
        );
        std::thread::sleep(Duration::from_millis(15));
    }
}

#[track_caller]
pub fn until(holds: impl FnMut() -> bool) {
    until_eq(true, holds);
}

#[track_caller]
pub fn assert_says(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

/// Says that the calling test leaves out all or part of its work. No test may do that in silence.
///
/// The test still passes, so that `cargo test` needs no set-up. But `.ci/no-skips` reads this line, and fails CI.
pub fn skip(cause: &str) {
    let line = format!("skipped {}: {cause}\n", test_name());
    write_past_capture(&line);
}

/// Writes straight to stderr. What a test prints with `eprintln!` is shown only if the test fails.
pub fn write_past_capture(text: &str) {
    std::io::stderr().write_all(text.as_bytes()).unwrap();
}

/// The test runner names each test's thread after the test.
pub fn test_name() -> String {
    std::thread::current().name().unwrap_or("an unnamed thread").to_owned()
}

/// Calls [`skip`] if the program is absent or fails.
pub fn can_run(program: &str, arguments: &[&str]) -> bool {
    let output = Command::new(program).args(arguments).output();
    let works = output.is_ok_and(|output| output.status.success());
    if !works {
        skip(&format!("cannot run {program} {}", arguments.join(" ")));
    }
    works
}

/// `None` if the directory is not there, or changes while it is read.
pub fn read_tree(root: &Path) -> Option<Files> {
    let mut files = Files::new();
    for entry in walkdir::WalkDir::new(root).min_depth(1) {
        let entry = entry.ok()?;
        if !entry.file_type().is_dir() {
            files.insert(
                entry.path().strip_prefix(root).ok()?.to_str()?.into(),
                fs::read(entry.path()).ok()?,
            );
        }
    }
    Some(files)
}

/// Changes one bit in the first place where the file has `text`.
#[track_caller]
pub fn damage(path: &Path, text: &str) {
    let mut bytes = fs::read(path).unwrap();
    let at = memchr::memmem::find(&bytes, text.as_bytes()).unwrap();
    bytes[at + text.len() - 1] ^= 1;
    fs::write(path, bytes).unwrap();
}

/// Runs `check` for each seed, several at a time. `WISP_MODEL_SEEDS` replaces the range.
pub fn for_each_seed(default: &str, check: fn(u64)) {
    let range = std::env::var("WISP_MODEL_SEEDS").unwrap_or(default.into());
    let (first, end) = range.split_once("..").unwrap();
    let next = AtomicU64::new(first.parse().unwrap());
    let end: u64 = end.parse().unwrap();
    let failed = Mutex::new(Vec::new());

    let work = || {
        loop {
            let seed = next.fetch_add(1, Ordering::Relaxed);
            if seed >= end {
                return;
            }
            eprintln!("starting seed {seed}");
            if std::panic::catch_unwind(|| check(seed)).is_err() {
                failed.lock().unwrap().push(seed);
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..SEEDS_AT_A_TIME {
            // A skip is reported under the name of its thread.
            let worker = std::thread::Builder::new().name(test_name());
            worker.spawn_scoped(scope, work).unwrap();
        }
    });

    let failed = failed.into_inner().unwrap();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        Self {
            code: output.status.code(),
            stdout,
            stderr,
        }
    }

    /// Gives stdout.
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub fn fails(self, code: i32, complaint: &str) -> Self {
        assert_eq!(self.code, Some(code), "{self:?}");
        assert_says(&self.stderr, complaint);
        self
    }
}

/// Another program, which is killed when this is dropped.
pub struct Background(Child);

impl Background {
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::null()).spawn().unwrap())
    }

    pub fn has_ended(&mut self) -> bool {
        self.0.try_wait().unwrap().is_some()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

pub struct Mirror {
    pub scratch: TempDir,
    pub data: PathBuf,
    pub variables: Vec<(&'static str, String)>,
    daemon: Option<Child>,
}

/// A network with one author, whose site `blog` a running daemon has mirrored.
pub fn mirrored(options: &[&str]) -> (Network, Author, Mirror, Files) {
    let network = Network::start();
    let author = network.author("wren");
    let first = author.page("blog", "first");
    let mirror = Mirror::running(&network, options);
    mirror.awaits(&author, "blog", &first);
    until(|| mirror.data.join("handles/wren.test").exists());
    (network, author, mirror, first)
}

impl Mirror {
    pub fn new(network: &Network) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let mut variables = network.variables().to_vec();
        variables.push(("WISP_MIRROR_SETTLE", "300ms".into()));
        Self {
            data: scratch.path().join("data"),
            scratch,
            variables,
            daemon: None,
        }
    }

    pub fn running(network: &Network, options: &[&str]) -> Self {
        let mut mirror = Self::new(network);
        mirror.start(options);
        until(|| network.world.lock().stream.subscribers() > 0);
        mirror
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        // A long run of seeds is several times faster with a release build.
        let binary = std::env::var("WISP_MIRROR").unwrap_or(BINARY.into());
        self.configured(Command::new(binary), arguments)
    }

    /// Runs a line of shell first, in the same process.
    pub fn command_after(&self, line: &str, arguments: &[&str]) -> Command {
        self.configured(
            Command::new("/bin/sh"),
            &[&["-c", &format!("{line}; exec \"$0\" \"$@\""), BINARY], arguments].concat(),
        )
    }

    fn configured(&self, mut command: Command, arguments: &[&str]) -> Command {
        command
            .args(arguments)
            .env_clear()
            .env("WISP_MIRROR_DATA_DIR", &self.data)
            .envs(self.variables.clone());
        command.current_dir(self.scratch.path()).stdin(Stdio::null());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Finished {
        Finished::of(&mut self.command(arguments))
    }

    pub fn start(&mut self, options: &[&str]) {
        self.spawn(self.command(&[&["run"], options].concat()));
    }

    pub fn spawn(&mut self, mut command: Command) {
        assert!(self.daemon.is_none());
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.scratch.path().join("log"))
            .unwrap();
        self.daemon = Some(command.stderr(log).stdout(Stdio::null()).spawn().unwrap());
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(self.daemon.as_ref().unwrap())
    }

    pub fn signal(&mut self, signal: Signal) -> ExitStatus {
        kill_process(self.pid(), signal).unwrap();
        let daemon = self.daemon.as_mut().unwrap();
        until(|| daemon.try_wait().unwrap().is_some());
        self.daemon.take().unwrap().wait().unwrap()
    }

    #[track_caller]
    pub fn stop(&mut self) {
        assert_eq!(self.signal(Signal::TERM).code(), Some(0));
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.scratch.path().join("log")).unwrap_or_default()
    }

    pub fn path(&self, author: &Author, rkey: &str) -> PathBuf {
        self.data.join("sites").join(&author.did).join(rkey)
    }

    pub fn files(&self, author: &Author, rkey: &str) -> Option<Files> {
        read_tree(&self.path(author, rkey))
    }

    #[track_caller]
    pub fn awaits(&self, author: &Author, rkey: &str, files: &Files) {
        until_eq(Some(files.clone()), || self.files(author, rkey));
    }

    #[track_caller]
    pub fn awaits_absence(&self, author: &Author, rkey: &str) {
        until(|| !self.path(author, rkey).exists());
    }

    /// The file in the blob store with this content.
    pub fn blob_holding(&self, content: &[u8]) -> Option<PathBuf> {
        let blobs = self.data.join("blobs");
        let found = read_tree(&blobs)?
            .into_iter()
            .find(|(path, blob)| blob == content && !path.starts_with("incoming"));
        found.map(|(path, _)| blobs.join(path))
    }

    /// The paths in the data directory whose bytes hold `text`, compressed or not.
    pub fn holders(&self, text: &str) -> Vec<String> {
        let all = walkdir::WalkDir::new(&self.data)
            .into_iter()
            .flatten()
            .filter(|entry| entry.file_type().is_file());
        let holds = |bytes: Vec<u8>| {
            let unzipped = std::io::read_to_string(flate2::read::GzDecoder::new(&bytes[..]));
            memchr::memmem::find(&unzipped.map_or(bytes, String::into_bytes), text.as_bytes()).is_some()
        };
        let holding = all.filter(|entry| fs::read(entry.path()).is_ok_and(holds));
        holding.map(|entry| entry.path().display().to_string()).collect()
    }

    /// The content of each blob, by its path in `blobs/`.
    pub fn blobs(&self) -> Files {
        let mut files = read_tree(&self.data.join("blobs")).unwrap();
        files.retain(|path, _| path.as_bytes()[2] == b'/');
        files
    }

    /// The content of each version's file, by its path in `blobs/0-versions/`.
    pub fn version_files(&self) -> Files {
        read_tree(&self.data.join("blobs/0-versions")).unwrap_or_default()
    }

    /// The file of a version. No other site may have a version with this number.
    pub fn version_file(&self, number: u64) -> PathBuf {
        let found = Vec::from_iter(
            self.version_files()
                .into_keys()
                .filter(|path| path.ends_with(&format!(".{number}"))),
        );
        assert_eq!(found.len(), 1, "{found:?}");
        self.data.join("blobs/0-versions").join(&found[0])
    }

    pub fn remove_database(&self) {
        for name in ["mirror.db", "mirror.db-wal", "mirror.db-shm"] {
            fs::remove_file(self.data.join(name)).ok();
        }
    }

    /// The database as one file, for [`Self::put_database`].
    pub fn database(&self) -> Vec<u8> {
        self.sql("PRAGMA wal_checkpoint(TRUNCATE)");
        fs::read(self.data.join("mirror.db")).unwrap()
    }

    pub fn put_database(&self, bytes: &[u8]) {
        self.remove_database();
        fs::write(self.data.join("mirror.db"), bytes).unwrap();
    }

    /// Gives the number that a query yields, or zero.
    pub fn sql(&self, statement: &'static str) -> i64 {
        let run = async {
            let mut database = SqliteConnectOptions::new()
                .filename(self.data.join("mirror.db"))
                .connect()
                .await?;
            let number = sqlx::query_scalar(statement).fetch_optional(&mut database).await?;
            database.close().await.map(|()| number.unwrap_or(0))
        };
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(run)
            .unwrap()
    }

    pub fn history(&self, site: &str) -> Value {
        serde_json::from_str(&self.run(&["history", site, "--json"]).stdout).unwrap_or_default()
    }

    /// The numbers of the kept versions.
    pub fn versions(&self, site: &str) -> Vec<u64> {
        self.history(site)["versions"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|it| it["version"].as_u64().unwrap())
            .collect()
    }

    #[track_caller]
    pub fn export(&self, site: &str, options: &[&str]) -> Files {
        let folder = tempfile::tempdir().unwrap();
        self.run(
            &[
                &["export", site, "--to", folder.path().join("out").to_str().unwrap()],
                options,
            ]
            .concat(),
        )
        .succeeds();
        read_tree(&folder.path().join("out")).unwrap()
    }

    /// Gives the path of a new archive.
    #[track_caller]
    pub fn archive(&self, targets: &[&str]) -> String {
        let path = self
            .scratch
            .path()
            .join(format!("{}.car", fastrand::u64(..)))
            .display()
            .to_string();
        self.run(&[&["archive", "--to", &path], targets].concat()).succeeds();
        path
    }

    /// Null until the daemon has made its database.
    pub fn status(&self) -> Value {
        serde_json::from_str(&self.run(&["status", "--json"]).stdout).unwrap_or_default()
    }

    pub fn site(&self, author: &Author, rkey: &str) -> Value {
        let status = self.status();
        let mut sites = status["sites"].as_array().into_iter().flatten();
        sites
            .find(|site| site["did"] == author.did && site["rkey"] == rkey)
            .cloned()
            .unwrap_or_default()
    }

    #[track_caller]
    pub fn awaits_state(&self, author: &Author, rkey: &str, state: &str) {
        until_eq(Value::from(state), || self.site(author, rkey)["state"].clone());
    }

    /// Waits until `status` gives this cause for the site.
    #[track_caller]
    pub fn awaits_error(&self, author: &Author, rkey: &str, cause: &str) {
        until_eq(cause.to_owned(), || {
            let error = self.site(author, rkey)["error"].to_string();
            if error.contains(cause) { cause.to_owned() } else { error }
        });
    }

    /// Waits until the site is live and linked.
    pub fn host_of(&self, author: &Author, rkey: &str) -> String {
        self.awaits_state(author, rkey, "live");
        let host = self.site(author, rkey)["hosts"][0].as_str().unwrap().to_owned();
        until(|| self.data.join("hosts").join(&host).exists());
        host
    }

    /// Waits until everything that the relay has sent so far is stored.
    #[track_caller]
    pub fn awaits_stream(&self, network: &Network) {
        let seq = network.world.lock().stream.seq;
        until_eq(Value::from(seq), || self.status()["streams"][0]["cursor"].clone());
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            daemon.kill().and_then(|()| daemon.wait()).ok();
        }
        if std::thread::panicking() {
            eprintln!(
                "--- the daemon's log\n{}--- its status\n{}",
                self.log(),
                self.run(&["status"]).stdout
            );
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
