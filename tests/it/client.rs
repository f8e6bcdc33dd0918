//! An HTTP client that sends exactly what it is given, as no well-behaved library would.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Answer {
    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> String {
        Vec::from_iter(
            self.headers
                .iter()
                .filter(|(key, _)| key.eq_ignore_ascii_case(name))
                .map(|(_, value)| value.as_str()),
        )
        .join(", ")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

/// Below the range that the system hands out, so that no other test is given it meanwhile.
pub fn free_port() -> u16 {
    std::iter::repeat_with(|| fastrand::u16(10_000..32_000))
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

pub fn is_listening(port: u16) -> bool {
    TcpStream::connect(("127.0.0.1", port)).is_ok()
}

/// `request` is a path, or a method and a path. Each of `headers` is a whole line.
pub fn fetch(port: u16, host: &str, request: &str, headers: &[&str]) -> Answer {
    let request = if request.starts_with('/') {
        format!("GET {request}")
    } else {
        request.to_owned()
    };
    let headers = String::from_iter(headers.iter().map(|line| format!("{line}\r\n")));
    let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    socket
        .write_all(format!("{request} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n{headers}\r\n").as_bytes())
        .unwrap();
    let mut raw = Vec::new();
    socket.read_to_end(&mut raw).unwrap();

    let end = raw.windows(4).position(|window| window == b"\r\n\r\n").unwrap();
    let head = String::from_utf8_lossy(&raw[..end]);
    let headers = head
        .lines()
        .skip(1)
        .map(|line| line.split_once(':').unwrap())
        .map(|(name, value)| (name.into(), value.trim().into()));
    let mut answer = Answer {
        status: head[9..12].parse().unwrap(),
        headers: headers.collect(),
        body: raw[end + 4..].to_vec(),
    };
    if answer.header("transfer-encoding") == "chunked" && !answer.body.is_empty() {
        answer.body = unchunk(&answer.body);
    }
    answer
}

fn unchunk(mut chunked: &[u8]) -> Vec<u8> {
    let mut body = Vec::new();
    loop {
        let line_end = chunked.iter().position(|byte| *byte == b'\r').unwrap();
        let length = usize::from_str_radix(str::from_utf8(&chunked[..line_end]).unwrap(), 16).unwrap();
        if length == 0 {
            return body;
        }
        body.extend(&chunked[line_end + 2..][..length]);
        chunked = &chunked[line_end + length + 4..];
    }
}
