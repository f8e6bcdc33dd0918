//! The real nginx and Caddy, started on the configuration that the binary prints.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};

use crate::client::{free_port, is_listening};
use crate::harness::{Mirror, can_run, until};

pub struct WebServer {
    pub name: &'static str,
    pub port: u16,
    process: Child,
}

impl WebServer {
    /// Those of the two that are installed.
    pub fn start_all(mirror: &Mirror, daemon_port: u16) -> Vec<Self> {
        let installed = [("nginx", "-v"), ("caddy", "version")]
            .into_iter()
            .filter(|(name, flag)| can_run(name, &[flag]));
        installed
            .map(|(name, _)| Self::start(name, mirror, daemon_port))
            .collect()
    }

    fn start(name: &'static str, mirror: &Mirror, daemon_port: u16) -> Self {
        let port = free_port();
        let printed = mirror.run(&[
            "config",
            name,
            "--listen",
            &daemon_port.to_string(),
            "--http",
            &port.to_string(),
        ]);
        Self::start_with(name, mirror, port, &printed.succeeds())
    }

    pub fn start_with(name: &'static str, mirror: &Mirror, port: u16, config: &str) -> Self {
        // Started by root, nginx reads the sites as another user.
        fs::set_permissions(mirror.scratch.path(), Permissions::from_mode(0o755)).unwrap();
        let home = mirror.scratch.path().join(format!("{name}-{port}"));
        fs::create_dir(&home).unwrap();
        fs::write(home.join("printed"), config).unwrap();
        let mut command = Command::new(name);
        let main = if name == "nginx" {
            command.args(["-e", "stderr", "-c", "main", "-p"]).arg(&home);
            let scratch =
                ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
            format!(
                "daemon off; pid pid; events {{}} http {{ access_log off; sendfile on; {} include printed; }}",
                scratch.concat()
            )
        } else {
            command
                .args(["run", "--adapter", "caddyfile", "--config", "main"])
                .env("HOME", &home);
            "{\n\tadmin off\n}\nimport printed\n".to_owned()
        };
        fs::write(home.join("main"), main).unwrap();
        let process = command
            .current_dir(&home)
            .stderr(File::create(home.join("log")).unwrap())
            .spawn()
            .unwrap();
        let mut server = Self { name, port, process };
        until(|| {
            assert!(
                server.process.try_wait().unwrap().is_none(),
                "{}",
                fs::read_to_string(home.join("log")).unwrap()
            );
            is_listening(port)
        });
        server
    }
}

impl Drop for WebServer {
    fn drop(&mut self) {
        if let Ok(None) = self.process.try_wait() {
            kill_process(Pid::from_child(&self.process), Signal::TERM).ok();
            self.process.wait().ok();
        }
    }
}
