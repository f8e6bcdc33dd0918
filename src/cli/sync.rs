//! `sync`: brings the mirror up to date once.

use std::collections::HashSet;
use std::convert::Infallible;
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::options::{FailOn, Options};
use super::target::NamedTarget;
use super::{output, signals, start, status};
use crate::builder::DownloadMetrics;
use crate::clock::network;
use crate::data::store::{SiteState, SiteStatus, Store, StoreError};
use crate::text::counted;
use crate::work::{Mode, SYNC_ATTEMPTS};

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror sync alice.example.com         all of one account's sites
  wisp-mirror sync https://sites.wisp.place/alice.example.com/blog
  wisp-mirror sync --fail-on local           the whole network, where some host is always dead

Exits with 1 if any account or site could not be brought up to date; see --fail-on.";

/// With more than this many faults left over from earlier runs, they are counted and not listed.
const MAX_REPEATED_FAULTS: usize = 10;

/// Something that `sync` could not bring up to date.
struct Fault {
    /// The DID of the account or the name of the site, if the fault concerns one.
    subject: Option<String>,
    text: String,
    /// Whether the fault is on this machine, and not with a publisher or a remote host.
    is_local: bool,
}

impl Fault {
    fn general(text: String, is_local: bool) -> Self {
        Self {
            subject: None,
            text,
            is_local,
        }
    }
}

pub async fn run(options: &Options, targets: &[NamedTarget]) -> anyhow::Result<ExitCode> {
    let stop = signals::stop()?;
    let synced = stop.run_until_cancelled(sync(options, targets)).await;
    synced.unwrap_or_else(|| anyhow::bail!("interrupted; the next sync goes on from here"))
}

async fn sync(options: &Options, targets: &[NamedTarget]) -> anyhow::Result<ExitCode> {
    let started = Instant::now();
    let start::Opened { daemon, unresolved } = start::open(options, targets, Mode::Once).await?;
    let (store, monitor) = (&daemon.data.store.clone(), daemon.monitor.clone());
    let before = store.reports.site_statuses().await?;
    let versions_before: HashSet<_> = before.iter().map(|site| (site.name(), site.version)).collect();
    let earlier = stored_faults(store, &before, &[SiteState::Failed]).await?;
    drop(before);
    let earlier = HashSet::from_iter(earlier.into_iter().filter_map(|fault| fault.subject));
    let unfinished = tokio::select! {
        synced = daemon.sync() => synced?,
        never = show_progress(store, &monitor.downloads) => match never {},
    };

    let sites = followed_sites(store).await?;
    let ours = [
        unfinished.directory.map(|error| error.to_string()),
        unfinished.hook.map(|error| error.to_string()),
        unfinished.bucket.map(|error| format!("cannot publish: {error}")),
    ];
    let mut faults = Vec::from_iter(ours.into_iter().flatten().map(|text| Fault::general(text, true)));
    for labeler in store
        .labels
        .labelers()
        .await?
        .iter()
        .filter(|labeler| labeler.error.is_some())
    {
        faults.push(Fault::general(
            format!("the labeler {} {}", labeler.did, labeler.describe()),
            false,
        ));
    }
    let mistyped = unresolved.into_iter().chain(
        store
            .targets
            .missing_targets()
            .await?
            .into_iter()
            .map(|missing| missing.to_string()),
    );
    faults.extend(mistyped.map(|text| Fault::general(text, false)));
    faults.extend(stored_faults(store, &sites, &[SiteState::Failed, SiteState::Pending]).await?);
    let fail_on = options.network.fail_on;
    if fail_on == FailOn::Local
        && !monitor.follow.has_heard_a_pds.load(Relaxed)
        && !store.reports.failing_accounts().await?.is_empty()
    {
        faults.push(Fault::general(
            "no host has answered; check this machine's network".into(),
            true,
        ));
    }
    super::close(store).await;

    if let Some(skew) = network::skew() {
        output::warn(&skew.to_string());
    }
    let fails_the_run = |fault: &Fault| fault.is_local || fail_on == FailOn::Any;
    report(&faults, &earlier, fails_the_run);
    let errors = faults.iter().filter(|fault| fails_the_run(fault)).count();
    let counts = [(errors, "error"), (faults.len() - errors, "warning")]
        .into_iter()
        .filter(|(count, _)| *count > 0);
    let updated = sites
        .iter()
        .filter(|site| site.version.is_some() && !versions_before.contains(&(site.name(), site.version)))
        .count();
    let (downloads, bytes) = (monitor.downloads.blobs.get(), monitor.downloads.bytes.get());
    output::print(&format!(
        "{}; {updated} updated; downloaded {}, {}, in {:.1}s{}",
        status::tally(&sites),
        counted(downloads, "blob"),
        ByteSize(bytes),
        started.elapsed().as_secs_f64(),
        String::from_iter(counts.map(|(count, noun)| format!("; {}", counted(count as u64, noun)))),
    ))?;
    Ok(if errors == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

async fn followed_sites(store: &Store) -> Result<Vec<SiteStatus>, StoreError> {
    Ok(store
        .reports
        .site_statuses()
        .await?
        .into_iter()
        .filter(|site| site.facts.is_followed)
        .collect())
}

/// Returns a fault for each failing account, and for each of `sites` that is in one of `states`.
async fn stored_faults(store: &Store, sites: &[SiteStatus], states: &[SiteState]) -> Result<Vec<Fault>, StoreError> {
    let accounts = store
        .reports
        .failing_accounts()
        .await?
        .into_iter()
        .map(|account| Fault {
            subject: Some(account.did.to_string()),
            text: format!("{}: {}", account.label(), account.text),
            is_local: account.is_local,
        });
    let sites = sites
        .iter()
        .filter(|site| states.contains(&site.state()))
        .map(|site| Fault {
            subject: Some(site.name().to_string()),
            text: format!(
                "{}: {}",
                site.label(),
                site.error().as_deref().unwrap_or("not finished")
            ),
            is_local: site.has_local_fault,
        });
    Ok(accounts.chain(sites).collect())
}

/// Prints each fault to stderr. If many remote faults were already there before this run, as with hosts
/// that have been dead for months, they share one summary line.
fn report(faults: &[Fault], earlier: &HashSet<String>, fails_the_run: impl Fn(&Fault) -> bool) {
    let tell = |fault: &Fault, text: &str| {
        if fails_the_run(fault) {
            output::error(text)
        } else {
            output::warn(text)
        }
    };
    let is_repeated = |fault: &&Fault| !fault.is_local && fault.subject.as_ref().is_some_and(|it| earlier.contains(it));
    let (repeated, new): (Vec<&Fault>, Vec<&Fault>) = faults.iter().partition(is_repeated);
    new.iter().for_each(|fault| tell(fault, &fault.text));
    match repeated.get(MAX_REPEATED_FAULTS) {
        Some(one) => tell(
            one,
            &format!(
                "{} accounts or sites are still failing; `status` lists them",
                repeated.len()
            ),
        ),
        None => repeated.iter().for_each(|fault| tell(fault, &fault.text)),
    }
}

async fn show_progress(store: &Store, downloaded: &DownloadMetrics) -> Infallible {
    let bar = output::progress_bar("[{bar:30}] {elapsed} {wide_msg}");
    while !bar.is_hidden() {
        if let Ok(((accounts, sites), followed)) =
            tokio::try_join!(store.queues.backlog(SYNC_ATTEMPTS), store.reports.followed_count())
        {
            let (downloads, bytes) = (downloaded.blobs.get(), downloaded.bytes.get());
            bar.set_length(followed);
            bar.set_position(followed.saturating_sub(accounts + sites));
            let (accounts, sites, blobs) = (
                counted(accounts, "account"),
                counted(sites, "site"),
                counted(downloads, "blob"),
            );
            bar.set_message(format!(
                "{accounts} and {sites} to go; downloaded {blobs}, {}",
                ByteSize(bytes)
            ));
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    std::future::pending().await
}
