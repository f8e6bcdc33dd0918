//! A rule's conditions on the request's headers.

use http::HeaderMap;

/// The limit on a condition's list of values. It is long enough to list every country code.
const MAX_LENGTH: usize = 1024;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Country,
    Language,
    Cookie,
    Accept,
    /// Never matches: roles need a login, which a static site does not have.
    Role,
}

/// A condition such as `Language=en,de`. It holds if any one of its values matches.
#[derive(Debug)]
pub(super) struct Condition {
    kind: Kind,
    /// The accepted values, in lower case and separated by commas.
    alternatives: String,
}

impl Condition {
    pub fn parse(word: &str) -> Option<Self> {
        let word = word.to_lowercase();
        let (name, alternatives) = word
            .split_once('=')
            .filter(|(_, alternatives)| (1..=MAX_LENGTH).contains(&alternatives.len()))?;
        let kind = match name {
            "country" => Kind::Country,
            "language" => Kind::Language,
            "cookie" => Kind::Cookie,
            "accept" => Kind::Accept,
            "role" => Kind::Role,
            _ => return None,
        };
        Some(Self {
            kind,
            alternatives: alternatives.to_owned(),
        })
    }

    /// Returns the request headers that this condition reads. Only the first one present is used.
    pub fn headers(&self) -> &'static [&'static str] {
        match self.kind {
            Kind::Country => &["CF-IPCountry", "X-Country"],
            Kind::Language => &["Accept-Language"],
            Kind::Cookie => &["Cookie"],
            Kind::Accept => &["Accept"],
            Kind::Role => &[],
        }
    }

    pub fn holds(&self, headers: &HeaderMap) -> bool {
        /// Bounds the work that a long rule and a long header make together.
        const MAX_ITEMS: usize = 64;
        const MAX_ITEM_LENGTH: usize = 128;
        let Some(name) = self.headers().iter().find(|name| headers.contains_key(**name)) else {
            return false;
        };
        let separator = if matches!(self.kind, Kind::Cookie) { b';' } else { b',' };
        let items = headers
            .get_all(*name)
            .into_iter()
            .flat_map(|value| value.as_bytes().split(|byte| *byte == separator));
        items
            .take(MAX_ITEMS)
            .map(|item| String::from_utf8_lossy(&item[..item.len().min(MAX_ITEM_LENGTH)]).to_lowercase())
            .any(|item| {
                let mut parts = item.split(';').map(str::trim);
                let offered = parts.next().unwrap_or_default();
                let is_refused =
                    parts.any(|part| part.strip_prefix("q=").and_then(|q| q.parse::<f32>().ok()) == Some(0.0));
                self.alternatives
                    .split(',')
                    .filter(|wanted| !wanted.is_empty())
                    .any(|wanted| match self.kind {
                        Kind::Country => offered == wanted,
                        Kind::Language => offered
                            .strip_prefix(wanted)
                            .is_some_and(|rest| rest.is_empty() || rest.starts_with('-')),
                        Kind::Cookie => offered.split_once('=').is_some_and(|(name, _)| name.trim() == wanted),
                        Kind::Accept => offered == wanted && !is_refused && !offered.contains('*'),
                        Kind::Role => false,
                    })
            })
    }
}
