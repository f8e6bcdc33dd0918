//! Starts a real S3 server with a bucket named `sites`: SeaweedFS, or the one that `WISP_TEST_S3` names.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::client::{free_port, is_listening};
use crate::harness::{Background, Finished, can_run, until};

// Garage accepts keys of this shape only.
pub const WRITER: &str = "GK111111111111111111111111";
pub const READER: &str = "GK222222222222222222222222";
pub const SECRET: &str = "3333333333333333333333333333333333333333333333333333333333333333";

const ATTEMPTS: usize = 3;
const START_TIME: Duration = Duration::from_secs(30);

pub struct S3Server {
    pub port: u16,
    /// A key that can only read, where the server itself can make one.
    pub reader_key: &'static str,
    _process: Background,
    _home: tempfile::TempDir,
}

impl S3Server {
    pub fn start() -> Option<Self> {
        let program = std::env::var("WISP_TEST_S3").unwrap_or("weed".into());
        let (start, reader_key): (fn(&Path, u16) -> Option<Background>, _) = match program.as_str() {
            "weed" => (seaweedfs, READER),
            "garage" => (garage, READER),
            "minio" => (minio, WRITER),
            other => panic!("WISP_TEST_S3 is {other}; expected weed, garage or minio"),
        };
        can_run("/bin/sh", &["-c", &format!("command -v {program}")]).then_some(())?;

        // Another program can take a port between our choosing it and the server's binding it.
        for _ in 0..ATTEMPTS {
            let home = tempfile::tempdir().unwrap();
            let port = free_port();
            if let Some(process) = start(home.path(), port) {
                return Some(Self {
                    port,
                    reader_key,
                    _process: process,
                    _home: home,
                });
            }
        }
        panic!("{program} does not start");
    }
}

/// Returns `None` if the server ends, or takes too long, before it listens.
fn listening(command: &mut Command, home: &Path, port: u16) -> Option<Background> {
    let mut process = Background::start(command.current_dir(home).stdout(Stdio::null()).stderr(Stdio::null()));
    let started = Instant::now();
    until(|| is_listening(port) || process.has_ended() || started.elapsed() > START_TIME);
    (is_listening(port) && !process.has_ended()).then_some(process)
}

/// An admin's first write creates the bucket.
fn seaweedfs(home: &Path, port: u16) -> Option<Background> {
    let identity = |key: &str, actions: &[&str]| {
        let credentials = json!([{ "accessKey": key, "secretKey": SECRET }]);
        json!({ "name": key, "credentials": credentials, "actions": actions })
    };
    let identities = [
        identity(WRITER, &["Admin", "Read", "Write", "List"]),
        identity(READER, &["Read"]),
    ];
    fs::write(home.join("s3.json"), json!({ "identities": identities }).to_string()).unwrap();
    let mut weed = Command::new("weed");
    weed.args([
        "server",
        "-dir=.",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
    ]);
    weed.args(["-master.volumeSizeLimitMB=256", "-volume.max=64"]);
    weed.args([
        "-s3",
        "-s3.config=s3.json",
        "-s3.port.iceberg=0",
        &format!("-s3.port={port}"),
    ]);
    weed.args(["master", "volume", "filer"].map(|part| format!("-{part}.port={}", free_port())));
    weed.args(["master", "volume", "filer", "s3"].map(|part| format!("-{part}.port.grpc={}", free_port())));
    listening(&mut weed, home, port)
}

fn garage(home: &Path, port: u16) -> Option<Background> {
    let rpc = format!("127.0.0.1:{}", free_port());
    let config = format!(
        "metadata_dir = 'meta'\ndata_dir = 'data'\nreplication_factor = 1\n\
         rpc_bind_addr = '{rpc}'\nrpc_public_addr = '{rpc}'\nrpc_secret = '{SECRET}'\n\
         [s3_api]\ns3_region = 'us-east-1'\napi_bind_addr = '127.0.0.1:{port}'\n"
    );
    fs::write(home.join("garage.toml"), config).unwrap();
    let garage = |line: &str| {
        let mut command = Command::new("garage");
        command
            .current_dir(home)
            .arg("--config=garage.toml")
            .args(line.split(' '));
        command
    };
    let run = |line: &str| Finished::of(&mut garage(line)).succeeds();
    let process = listening(&mut garage("server"), home, port)?;
    until(|| Finished::of(&mut garage("status")).code == Some(0));
    run(&format!(
        "layout assign --zone=test --capacity=10G {}",
        &run("node id --quiet")[..16]
    ));
    run("layout apply --version=1");
    run("bucket create sites");
    for (key, rights) in [(WRITER, "--read --write"), (READER, "--read")] {
        run(&format!("key import --yes {key} {SECRET}"));
        run(&format!("bucket allow sites --key={key} {rights}"));
    }
    Some(process)
}

fn minio(home: &Path, port: u16) -> Option<Background> {
    fs::create_dir_all(home.join("data/sites")).unwrap();
    let mut minio = Command::new("minio");
    minio.args([
        "server",
        "data",
        "--certs-dir=certs",
        &format!("--address=127.0.0.1:{port}"),
    ]);
    minio.envs([("MINIO_ROOT_USER", WRITER), ("MINIO_ROOT_PASSWORD", SECRET)]);
    // It would otherwise ask its maker for a newer release, and open a console on every address.
    minio.envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off")]);
    listening(&mut minio, home, port)
}
