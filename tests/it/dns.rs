//! A name server on loopback, for a test or benchmark that has a network namespace of its own.

use std::net::UdpSocket;
use std::path::Path;

use crate::namespaces::shell;

const TXT: u8 = 16;

pub enum Answer {
    Text(String),
    /// The name exists, with no record of the kind that was asked for.
    Empty,
    NoSuchDomain,
    Silence,
}

/// Becomes the system's name server. `answer` is given each name that is asked for, and whether the
/// question is for a TXT record. `hosts` becomes `/etc/hosts`.
pub fn serve(scratch: &Path, hosts: &str, answer: impl Fn(&str, bool) -> Answer + Send + 'static) {
    std::fs::write(scratch.join("resolv.conf"), "nameserver 127.0.0.53\n").unwrap();
    std::fs::write(scratch.join("hosts"), format!("127.0.0.1 localhost\n{hosts}")).unwrap();
    shell(
        "mount --bind $0/resolv.conf /etc/resolv.conf && mount --bind $0/hosts /etc/hosts",
        scratch,
    );
    let socket = UdpSocket::bind("127.0.0.53:53").unwrap();
    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((_, client)) = socket.recv_from(&mut query) {
            if let Some(reply) = reply_to(&query, &answer) {
                socket.send_to(&reply, client).unwrap();
            }
        }
    });
}

/// The layout is that of RFC 1035, section 4.1.
fn reply_to(query: &[u8], answer: impl Fn(&str, bool) -> Answer) -> Option<Vec<u8>> {
    let (mut labels, mut end) = (Vec::new(), 12);
    while query[end] != 0 {
        labels.push(String::from_utf8_lossy(&query[end + 1..][..query[end].into()]).to_lowercase());
        end += 1 + usize::from(query[end]);
    }
    let (code, text) = match answer(&labels.join("."), query[end + 2] == TXT) {
        Answer::Text(text) => (0, Some(text)),
        Answer::Empty => (0, None),
        Answer::NoSuchDomain => (3, None),
        Answer::Silence => return None,
    };
    let header = [
        query[0],
        query[1],
        0x85,
        0x80 | code,
        0,
        1,
        0,
        text.is_some().into(),
        0,
        0,
        0,
        0,
    ];
    let mut reply = [&header[..], &query[12..end + 5]].concat();
    if let Some(text) = text {
        let length = text.len() as u8;
        reply.extend([0xc0, 12, 0, TXT, 0, 1, 0, 0, 0, 0, 0, length + 1, length]);
        reply.extend(text.bytes());
    }
    Some(reply)
}
