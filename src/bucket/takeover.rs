//! What a mirror must withdraw before it succeeds another writer of a prefix.
//!
//! The mirror may come from a backup that is older than a block, a label, a deletion or a pin. The head names its
//! writer's blocks and pins, so those are repeated first. The rest shows only in its effect, and so does everything in
//! the head of an older release. So wherever this mirror would still serve more than the head does, it takes a
//! precaution. A needless one costs the operator a command, and a missing one would put a withdrawn site before
//! visitors.

use std::collections::BTreeMap;

use super::format::{BucketCatalog, BucketDecisions, BucketEntry, CATALOGS, Head, parse_site_name};
use super::ownership::{FoundHead, Ownership};
use super::{BucketError, Result};
use crate::clock::Timestamp;
use crate::data::store::{SiteId, Store, StoreError, Target};
use crate::s3::Bucket;
use crate::wisp::SiteName;

/// How a site is kept from showing more than the other writer let it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Precaution {
    BlockUnlisted,
    /// The bucket has the same version with fewer bytes, so it leaves out the files of a hidden account.
    BlockCutDown,
    /// The bucket serves the version with this number, although the other writer had a later one.
    Pin(u64),
}

/// What this mirror serves for a site.
struct ServedHere {
    published_at: Timestamp,
    size: u64,
    /// The date of each kept version, by its number.
    kept: BTreeMap<u64, Timestamp>,
}

impl Precaution {
    /// A version has the same date in every copy of a mirror. `head_date` is when the other writer wrote its last head.
    fn needed(here: &ServedHere, there: Option<&BucketEntry>, head_date: Timestamp) -> Option<Self> {
        let Some(there) = there.filter(|entry| entry.version.is_some()) else {
            return Some(Self::BlockUnlisted);
        };
        if there.published_at == here.published_at {
            return (there.size < here.size).then_some(Self::BlockCutDown);
        }

        let (shown_number, _) = here.kept.iter().find(|(_, date)| **date == there.published_at)?;
        let was_passed_over = |date: &Timestamp| *date > there.published_at && *date <= head_date;
        // A pin here at an earlier version than the bucket's has been lifted or moved since.
        let is_behind = here.published_at < there.published_at;
        if is_behind || here.kept.values().any(was_passed_over) {
            return Some(Self::Pin(*shown_number));
        }
        None
    }
}

/// A decision that a mirror must store before it takes over.
pub enum Withdrawal {
    Block { target: Target, reason: &'static str },
    Pin { id: SiteId, name: SiteName, number: u64 },
}

impl Withdrawal {
    fn block_site(name: SiteName, reason: &'static str) -> Self {
        let target = whole_site(name);
        Self::Block { target, reason }
    }
}

/// The way to become the writer of a prefix.
pub struct Takeover {
    head: Head,
    listed: BucketCatalog,
    decisions: BucketDecisions,
}

impl Takeover {
    /// `None` if the prefix has no other writer. It changes nothing.
    pub async fn plan(store: &Store, bucket: &Bucket) -> Result<Option<Self>> {
        let FoundHead::Sound { head, .. } = FoundHead::read(bucket).await? else {
            return Ok(None);
        };
        let state = store.uploads.bucket().await?;
        let ownership = Ownership::of(&head, state.as_ref());
        if ownership == Ownership::Ours {
            return Ok(None);
        }

        let listed = bucket.sites_of(&head).await?;
        // A mistyped prefix must not take another mirror's sites off its readers.
        if ownership == Ownership::OtherWriter && !knows_any(store, &listed).await? {
            return Err(BucketError::Unrelated(bucket.url.to_string()));
        }

        let decisions = match &head.decisions {
            Some(hash) => bucket.get_json(CATALOGS, hash).await?,
            None => BucketDecisions::default(),
        };
        Ok(Some(Self {
            head,
            listed,
            decisions,
        }))
    }

    /// The other writer's blocks and pins that this mirror lacks. They may be about sites that it has never seen.
    pub async fn missing_decisions(&self, store: &Store) -> Result<Vec<Withdrawal>, StoreError> {
        let blocks = store.uploads.blocks_to_publish().await?;
        let pins = store.uploads.pins_to_publish().await?;

        let mut missing = Vec::new();
        for block in self.decisions.blocks.difference(&blocks) {
            if let Some(target) = parse_block(block) {
                let reason = "the last writer had blocked it";
                missing.push(Withdrawal::Block { target, reason });
            }
        }
        for (site, date) in &self.decisions.pins {
            let Some(name) = parse_site_name(site) else { continue };
            if pins.get(site) == Some(date) || blocks.contains(site) {
                continue;
            }
            missing.push(match store.uploads.version_of_date(&name, *date).await? {
                Some(version) => Withdrawal::Pin {
                    id: version.site,
                    name,
                    number: version.number,
                },
                None => Withdrawal::block_site(name, "the last writer had pinned a version that this mirror lacks"),
            });
        }
        Ok(missing)
    }

    /// Those that the served tree needs at present.
    pub async fn precautions_needed(&self, store: &Store) -> Result<Vec<Withdrawal>, StoreError> {
        let mut needed = Vec::new();
        for site in store.uploads.sites_to_compare().await? {
            let Some(tree) = store.database.snapshot().await?.tree(&site.name).await? else {
                continue;
            };
            let here = ServedHere {
                published_at: site.published_at,
                size: tree.inventory.size(),
                kept: store.uploads.version_dates(site.id).await?,
            };
            let there = self.listed.get(&site.name.to_string());
            let Some(precaution) = Precaution::needed(&here, there, self.head.generation) else {
                continue;
            };
            needed.push(match precaution {
                Precaution::BlockUnlisted => Withdrawal::block_site(site.name, "the bucket does not serve it"),
                Precaution::BlockCutDown => {
                    Withdrawal::block_site(site.name, "the bucket serves it without some of its files")
                }
                Precaution::Pin(number) => Withdrawal::Pin {
                    id: site.id,
                    name: site.name,
                    number,
                },
            });
        }
        Ok(needed)
    }

    /// Lets the publisher write under the prefix. No precaution may be needed any more.
    pub async fn complete(&self, store: &Store, bucket: &Bucket) -> Result<(), StoreError> {
        let url = bucket.url.to_string();
        let Head { writer, generation, .. } = &self.head;
        let uploads = &store.uploads;
        uploads
            .succeed_writer(&url, bucket.endpoint(), writer, *generation)
            .await
    }
}

fn whole_site(name: SiteName) -> Target {
    Target {
        did: name.did,
        rkey: Some(name.rkey),
    }
}

/// Parses `DID/RKEY` or `DID/*`.
fn parse_block(block: &str) -> Option<Target> {
    match block.strip_suffix("/*") {
        Some(did) => Some(Target {
            did: did.parse().ok()?,
            rkey: None,
        }),
        None => parse_site_name(block).map(whole_site),
    }
}

async fn knows_any(store: &Store, listed: &BucketCatalog) -> Result<bool, StoreError> {
    for name in listed.keys().filter_map(|name| parse_site_name(name)) {
        if store.targets.has_heard_of(&whole_site(name)).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::super::format::fixtures::entry;
    use super::*;

    const HEAD_DATE: Timestamp = 35;
    const SIZE: u64 = 100;

    /// The versions are numbered from 1.
    fn here(served_date: Timestamp, kept_dates: &[Timestamp]) -> ServedHere {
        ServedHere {
            published_at: served_date,
            size: SIZE,
            kept: (1..).zip(kept_dates.iter().copied()).collect(),
        }
    }

    fn there(published_at: Timestamp, size: u64) -> Option<BucketEntry> {
        Some(BucketEntry {
            published_at,
            size,
            ..entry("hash")
        })
    }

    #[test]
    fn a_precaution_is_needed_wherever_this_mirror_would_serve_more_than_the_head() {
        use Precaution::{BlockCutDown, BlockUnlisted, Pin};

        let labelled = Some(BucketEntry {
            version: None,
            ..entry("")
        });
        for (case, here, there, expected) in [
            ("the same version", here(20, &[10, 20]), there(20, SIZE), None),
            ("blocked or deleted", here(20, &[20]), None, Some(BlockUnlisted)),
            ("labelled", here(20, &[20]), labelled, Some(BlockUnlisted)),
            (
                "files left out there",
                here(20, &[20]),
                there(20, 99),
                Some(BlockCutDown),
            ),
            ("files left out here", here(20, &[20]), there(20, 101), None),
            ("pinned there", here(20, &[10, 20]), there(10, 5), Some(Pin(1))),
            (
                "pinned and deployed",
                here(40, &[10, 20, 40]),
                there(10, 5),
                Some(Pin(1)),
            ),
            ("the pin has moved on", here(10, &[10, 20]), there(20, 5), Some(Pin(2))),
            ("deployed since the head", here(40, &[10, 40]), there(10, 5), None),
            ("deployed since the backup", here(20, &[20]), there(30, 5), None),
        ] {
            assert_eq!(Precaution::needed(&here, there.as_ref(), HEAD_DATE), expected, "{case}");
        }
    }
}
