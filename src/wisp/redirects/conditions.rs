//! A rule's conditions on the request's headers, such as `Language=en,de`.
//!
//! Letter case is ignored, both in the rule and in the request.

use http::HeaderMap;

/// The limit on a condition's list of values. It is long enough to list every country code.
const MAX_LENGTH: usize = 1024;
/// How many items of a header are read, and how many bytes of each. Every item is compared with every value of
/// every condition, so these bound the work that a long rule and a long header make together.
const MAX_ITEMS: usize = 64;
const MAX_ITEM_LENGTH: usize = 128;

#[derive(Clone, Copy, Debug)]
enum ConditionKind {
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
    kind: ConditionKind,
    /// The accepted values, in lower case and separated by commas.
    alternatives: String,
}

impl Condition {
    pub fn parse(word: &str) -> Option<Self> {
        let word = word.to_lowercase();
        let (name, alternatives) = word.split_once('=')?;
        if alternatives.is_empty() || alternatives.len() > MAX_LENGTH {
            return None;
        }

        let kind = match name {
            "country" => ConditionKind::Country,
            "language" => ConditionKind::Language,
            "cookie" => ConditionKind::Cookie,
            "accept" => ConditionKind::Accept,
            "role" => ConditionKind::Role,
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
            ConditionKind::Country => &["CF-IPCountry", "X-Country"],
            ConditionKind::Language => &["Accept-Language"],
            ConditionKind::Cookie => &["Cookie"],
            ConditionKind::Accept => &["Accept"],
            ConditionKind::Role => &[],
        }
    }

    pub fn holds(&self, headers: &HeaderMap) -> bool {
        let Some(name) = self.headers().iter().find(|name| headers.contains_key(**name)) else {
            return false;
        };
        let separator = match self.kind {
            ConditionKind::Cookie => b';',
            _ => b',',
        };

        let values = headers.get_all(*name).into_iter();
        let items = values.flat_map(|value| value.as_bytes().split(|byte| *byte == separator));
        items.take(MAX_ITEMS).any(|item| self.accepts(item))
    }

    /// Whether one item of a header's list, such as `de-AT;q=0.5`, matches any of the condition's values.
    fn accepts(&self, item: &[u8]) -> bool {
        let length = item.len().min(MAX_ITEM_LENGTH);
        let item = String::from_utf8_lossy(&item[..length]).to_lowercase();
        let mut parts = item.split(';').map(str::trim);
        let offered = parts.next().unwrap_or_default();

        // As on wisp.place, a weight counts only in `Accept`, and a wildcard such as `*/*` there matches nothing.
        if matches!(self.kind, ConditionKind::Accept) {
            let is_refused = parts.any(is_zero_weight);
            if is_refused || offered.contains('*') {
                return false;
            }
        }

        let mut alternatives = self.alternatives.split(',').filter(|wanted| !wanted.is_empty());
        alternatives.any(|wanted| self.kind.matches(offered, wanted))
    }
}

impl ConditionKind {
    /// Whether what the request offers is what the rule wants.
    fn matches(self, offered: &str, wanted: &str) -> bool {
        match self {
            Self::Country | Self::Accept => offered == wanted,
            // `de` also matches a regional form such as `de-at`.
            Self::Language => match offered.strip_prefix(wanted) {
                Some(rest) => rest.is_empty() || rest.starts_with('-'),
                None => false,
            },
            // The cookie only has to be there. Its value does not matter.
            Self::Cookie => match offered.split_once('=') {
                Some((name, _value)) => name.trim() == wanted,
                None => false,
            },
            Self::Role => false,
        }
    }
}

/// Whether a parameter is `q=0`, with which a client says that it does not want the item.
fn is_zero_weight(parameter: &str) -> bool {
    match parameter.strip_prefix("q=") {
        Some(weight) => weight.parse::<f32>() == Ok(0.0),
        None => false,
    }
}
