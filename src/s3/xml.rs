//! Reads a store's XML documents, and tells them from whatever else may come with the status 200.

use quick_xml::Reader;
use quick_xml::events::Event;
use serde::de::DeserializeOwned;

use super::error::Failure;

/// Fails unless `body` is a whole document whose outer element is `root`.
pub fn parse<T: DeserializeOwned>(root: &str, body: &[u8]) -> Result<T, Failure> {
    let unlike = || Failure::unlike(&format!("a {root}"));
    if !has_root(body, root) {
        return Err(unlike());
    }
    quick_xml::de::from_reader(body).map_err(|_| unlike())
}

/// Deserializing ignores the outer element's name, so it would take a web page for a document with no entries.
fn has_root(body: &[u8], root: &str) -> bool {
    let mut reader = Reader::from_reader(body);
    loop {
        match reader.read_event() {
            Ok(Event::Start(element) | Event::Empty(element)) => {
                return element.local_name().as_ref() == root.as_bytes();
            }
            Ok(Event::Eof) | Err(_) => return false,
            Ok(_) => {}
        }
    }
}
