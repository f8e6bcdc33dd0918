//! A build's part in `intake`: it downloads the blobs, and takes each step only with a permit.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::admission::Permits;
use super::arrivals::Announcer;
use super::blueprint::Blueprint;
use super::download::{Downloader, Downloads, Persistence};
use super::error::{BuildError, unless_superseded};
use super::intake::Supplier;
use super::origin::{Origin, Purpose, Terms};
use crate::atproto::Cid;
use crate::data::store::Site;

/// Supplies a version from the PDS of each account that it draws on.
pub struct PdsSupplier<'a> {
    pub downloader: &'a Arc<Downloader>,
    pub site: &'a Site,
    pub downloads: Downloads,
    pub permits: Permits<'a>,
    pub cancel: &'a CancellationToken,
}

impl Supplier for PdsSupplier<'_> {
    type Error = BuildError;

    fn missing_size(&self) -> u64 {
        self.downloads.claimed_size()
    }

    fn try_overlap(&mut self) -> Option<BTreeSet<Cid>> {
        let awaited = self.downloads.cids();
        // Decoding while downloading is wasted if a download fails, so a retry does not do it.
        let is_retry = self.site.attempts > 0;
        if awaited.len() <= 1 || is_retry {
            return None;
        }
        let has_permit = self.permits.try_stage_while_downloading();
        if has_permit { Some(awaited) } else { None }
    }

    async fn store_blobs(&mut self, announcer: Announcer) -> Result<(), BuildError> {
        let persistence = if self.site.is_named {
            Persistence::Thorough
        } else {
            Persistence::StopEarly
        };
        let downloads = std::mem::take(&mut self.downloads);
        let fetching = self.downloader.fetch_all(
            downloads,
            persistence,
            |host| self.permits.move_to_host(host),
            |cid| announcer.announce(cid),
        );
        unless_superseded(self.cancel, fetching).await?
    }

    async fn wait_to_stage(&mut self) -> Result<(), BuildError> {
        unless_superseded(self.cancel, self.permits.wait_to_stage()).await
    }

    async fn terms(&self, _blueprint: &Blueprint) -> Result<Terms, BuildError> {
        let purpose = if self.site.facts.is_pinned {
            Purpose::KeepOnly
        } else {
            Purpose::Serve
        };
        Ok(Terms {
            origin: Origin::Records,
            purpose,
        })
    }

    fn finish_staging(&mut self) {
        self.permits.finish_staging();
    }
}
