//! What the relay, Jetstream and the PDS have reported about whether an account is active, and which report wins.
//!
//! A takedown hides an account, whoever reports it, until it is lifted. For every other status, the
//! account's own PDS decides. An event that says `deactivated`, `suspended` or `deleted` hides the
//! account only while the PDS does not answer. Any other status in an event only makes us ask the PDS.
//!
//! There is no I/O here. `Accounts::update_status` reads an [`AccountStatus`], has its caller apply one of the `on_`
//! methods, and stores the result.

use sqlx::FromRow;

use crate::atproto::Inactive;

/// The kind of server that an `#account` event came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[sqlx(rename_all = "lowercase")]
pub enum Reporter {
    Relay,
    Jetstream,
    /// The account's own PDS.
    Pds,
}

/// What the relay's `getRepoStatus` said of an account.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RelayAnswer {
    /// The status that the relay reported. `None` means active.
    Status(Option<Inactive>),
    /// The relay has never seen the account, so it carries none of its commits.
    UnknownAccount,
    /// The relay is down or slow.
    Unavailable,
    /// This run does not need the relay, or the relay does not implement the call.
    NotAsked,
}

/// The stored reports of an account's status, from each source.
#[derive(Clone, Debug, Default, PartialEq, Eq, FromRow)]
pub struct AccountStatus {
    /// The last answer of the account's PDS. `None` means active.
    #[sqlx(rename = "pds_status")]
    pub pds: Option<Inactive>,
    /// The last status from the relay, directly or through Jetstream. By itself it does not hide the account.
    #[sqlx(rename = "relay_status")]
    pub relay: Option<Inactive>,
    /// Who reported a takedown that has not been lifted. The PDS's own takedown is in `pds`.
    pub takedown: Option<Reporter>,
    /// The inactive status that an event reported. It is kept until the PDS confirms or denies it.
    #[sqlx(rename = "event_status")]
    pub event: Option<Inactive>,
    /// Whether `event` hides the account, because the PDS has not answered.
    pub is_hidden_by_event: bool,
    /// The number of `#account` events received, so that the reply to a request sent before an event
    /// cannot overrule it.
    pub event_count: i64,
}

impl AccountStatus {
    /// Whether any server reports the account as inactive, whether or not that hides it.
    pub fn is_in_doubt(&self) -> bool {
        self.pds.is_some() || self.relay.is_some() || self.takedown.is_some() || self.event.is_some()
    }

    /// An `#account` event arrived. `None` means active.
    pub fn on_event(&mut self, reporter: Reporter, status: Option<Inactive>) {
        self.event_count += 1;
        if reporter != Reporter::Pds {
            self.relay = status.clone();
        }

        match (reporter, status) {
            // A PDS cannot lift a takedown that somebody else has reported.
            (Reporter::Pds, None) => self.dismiss_event(),
            // A PDS's own takedown hides the account at once, and its next answer confirms or lifts it.
            (Reporter::Pds, Some(Inactive::Takendown)) => {
                self.event = Some(Inactive::Takendown);
                self.is_hidden_by_event = true;
            }
            (_, None) => {
                self.takedown = None;
                self.dismiss_event();
            }
            (_, Some(Inactive::Takendown)) => self.takedown = Some(reporter),
            (_, Some(status)) if status.comes_from_pds() => self.event = Some(status),
            // A status such as `throttled` says how the relay treats the account, and hides nothing.
            (_, Some(_)) => {}
        }
    }

    /// The relay answered `getRepoStatus`, which makes up for events that we missed.
    ///
    /// Jetstream may be fed by a different relay from ours. While we follow Jetstream, a takedown that
    /// only Jetstream has reported can therefore only be lifted by Jetstream.
    pub fn on_relay_answer(&mut self, status: Option<Inactive>, follows_jetstream: bool) {
        let was_taken_down = self.takedown.is_some();
        let only_jetstream_can_lift = follows_jetstream && self.takedown == Some(Reporter::Jetstream);
        if status == Some(Inactive::Takendown) {
            self.takedown = Some(Reporter::Relay);
        } else if !only_jetstream_can_lift {
            self.takedown = None;
        }

        // A relay repeats an outdated status for ever, so only a change counts as an event.
        let has_changed = status != self.relay;
        let comes_from_pds = status.as_ref().is_some_and(Inactive::comes_from_pds);
        if has_changed && comes_from_pds {
            self.event = status.clone();
            // An account that is hidden already must not reappear while we wait for its PDS.
            self.is_hidden_by_event |= was_taken_down;
        }
        self.relay = status;
    }

    /// The PDS answered, and no event has arrived since it was asked. `None` means active.
    pub fn on_pds_answer(&mut self, status: Option<Inactive>, relay: &RelayAnswer) {
        // A relay forwards a PDS's takedown as if it were its own. If the relay gave no status, we treat the takedown
        // as the PDS's, so that the PDS can lift it. Otherwise a missed event would hide the account for good.
        let has_relay_status = matches!(relay, RelayAnswer::Status(_));
        if status == Some(Inactive::Takendown) && !has_relay_status {
            self.takedown = None;
        }

        self.pds = status;
        self.dismiss_event();
    }

    /// The PDS failed, is slow, or will not be asked. An inactive status from an event now hides the account.
    pub fn on_pds_silence(&mut self) {
        self.is_hidden_by_event = self.event.is_some();
    }

    /// Returns why the account's PDS must be polled, if the relay may be leaving out commits that we need.
    pub fn poll_reason(&self, relay: &RelayAnswer) -> Option<String> {
        // The relay sends an event when it lifts a takedown, so there is nothing to poll for.
        if self.takedown.is_some() || self.relay == Some(Inactive::Takendown) {
            return None;
        }

        let is_hidden = self.pds.is_some() || self.is_hidden_by_event;
        if let Some(status) = &self.relay {
            // The account is inactive indeed, and the relay sends an event when it becomes active again.
            if is_hidden && status.comes_from_pds() {
                return None;
            }
            return Some(format!("the relay calls the account {status}, and drops its commits"));
        }

        match relay {
            RelayAnswer::UnknownAccount if is_hidden => None,
            RelayAnswer::UnknownAccount => Some("the relay does not carry the account".into()),
            RelayAnswer::Unavailable => Some("the relay has not said whether it carries the account".into()),
            RelayAnswer::Status(_) | RelayAnswer::NotAsked => None,
        }
    }

    fn dismiss_event(&mut self) {
        self.event = None;
        self.is_hidden_by_event = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the status after a series of steps, such as `relay:throttled` (an event) or `ask-pds:active` (a reply).
    fn after(steps: &str) -> AccountStatus {
        let follows_jetstream = steps.starts_with("jetstream");
        let mut status = AccountStatus::default();
        let mut relay = RelayAnswer::NotAsked;

        for step in steps.split_whitespace() {
            let (who, word) = step.split_once(':').unwrap();
            let said = Inactive::unless_active(word == "active", Some(word));
            match who {
                "relay" => status.on_event(Reporter::Relay, said),
                "jetstream" => status.on_event(Reporter::Jetstream, said),
                "pds" => status.on_event(Reporter::Pds, said),
                "ask-relay" => {
                    relay = RelayAnswer::Status(said.clone());
                    status.on_relay_answer(said, follows_jetstream);
                }
                "ask-pds" if word == "silent" => status.on_pds_silence(),
                "ask-pds" => status.on_pds_answer(said, &relay),
                _ => panic!("{who}"),
            }
        }
        status
    }

    #[test]
    fn who_decides_that_an_account_is_hidden() {
        for (steps, is_hidden) in [
            ("relay:throttled ask-pds:silent", false),
            ("relay:desynchronized ask-pds:silent", false),
            ("relay:hibernating ask-pds:silent", false),
            ("relay:throttled ask-pds:deactivated", true),
            ("relay:deactivated", false),
            ("relay:deactivated ask-pds:silent", true),
            ("relay:deactivated ask-pds:silent ask-pds:active", false),
            (
                "relay:deactivated ask-pds:active ask-relay:deactivated ask-pds:silent",
                false,
            ),
            ("jetstream:deleted ask-pds:silent jetstream:throttled", true),
            ("jetstream:deleted ask-pds:silent jetstream:active", false),
            ("pds:deleted ask-pds:silent ask-relay:active", true),
            ("ask-relay:deleted ask-pds:silent", true),
            ("ask-pds:deactivated relay:active ask-pds:silent", true),
            ("relay:takendown", true),
            ("relay:takendown ask-pds:active pds:active relay:throttled", true),
            ("relay:takendown relay:active", false),
            ("relay:takendown ask-relay:throttled", false),
            ("relay:takendown ask-relay:deactivated", true),
            ("relay:takendown ask-relay:deactivated ask-pds:active", false),
            ("relay:takendown ask-pds:takendown ask-pds:active", false),
            ("relay:takendown ask-pds:takendown relay:takendown ask-pds:active", true),
            ("ask-relay:takendown ask-pds:takendown ask-pds:active", true),
            ("jetstream:takendown ask-relay:active", true),
            ("jetstream:takendown ask-relay:takendown ask-relay:active", false),
            ("jetstream:takendown jetstream:active", false),
            ("pds:takendown", true),
            ("pds:takendown ask-pds:active", false),
        ] {
            let status = after(steps);
            let found = status.pds.is_some() || status.takedown.is_some() || status.is_hidden_by_event;
            assert_eq!(found, is_hidden, "{steps}");
        }
    }

    #[test]
    fn an_account_is_polled_while_the_relay_drops_commits_that_we_need() {
        for (steps, relay, reason) in [
            ("", RelayAnswer::Status(None), None),
            ("relay:throttled", RelayAnswer::NotAsked, Some("throttled")),
            (
                "relay:throttled ask-pds:deactivated",
                RelayAnswer::NotAsked,
                Some("throttled"),
            ),
            (
                "relay:deactivated ask-pds:active",
                RelayAnswer::NotAsked,
                Some("deactivated"),
            ),
            ("relay:deactivated ask-pds:deactivated", RelayAnswer::NotAsked, None),
            ("relay:takendown", RelayAnswer::NotAsked, None),
            ("", RelayAnswer::UnknownAccount, Some("does not carry")),
            ("", RelayAnswer::Unavailable, Some("has not said")),
        ] {
            let found = after(steps).poll_reason(&relay);
            match reason {
                Some(part) => assert!(found.is_some_and(|found| found.contains(part)), "{steps}"),
                None => assert_eq!(found, None, "{steps}"),
            }
        }
    }
}
