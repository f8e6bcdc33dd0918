//! `sync`: brings the mirror up to date once.

use std::convert::Infallible;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::options::Options;
use super::target::NamedTarget;
use super::{output, start, status};
use crate::clock;
use crate::mirror::{Mirror, Mode, SYNC_ATTEMPTS};
use crate::store::SiteState;
use crate::text::counted;

pub const EXAMPLES: &str = "\
Examples:
  wisp-mirror sync alice.example.com         all of one account's sites
  wisp-mirror sync https://sites.wisp.place/alice.example.com/blog
  wisp-mirror sync                           every site on the network

Exits with 1 if any account or site could not be brought up to date.";

pub async fn run(options: &Options, targets: &[NamedTarget]) -> anyhow::Result<ExitCode> {
    let stop = start::stop_signal()?;
    let synced = stop.run_until_cancelled(sync(options, targets)).await;
    synced.unwrap_or_else(|| anyhow::bail!("interrupted; the next sync goes on from here"))
}

async fn sync(options: &Options, targets: &[NamedTarget]) -> anyhow::Result<ExitCode> {
    let (started, started_at) = (Instant::now(), clock::now());
    let start::Opened { mirror, unresolved: mut problems } = start::open(options, targets, Mode::Once).await?;
    let unlisted = tokio::select! {
        synced = mirror.sync() => synced?,
        never = show_progress(&mirror) => match never {},
    };

    let store = &mirror.data.store;
    let mut sites = store.site_statuses().await?;
    sites.retain(|site| site.followed);
    problems.extend(unlisted.map(|error| error.to_string()));
    problems.extend(
        store.account_problems().await?.iter().map(|problem| format!("{}: {}", problem.label(), problem.error)),
    );
    problems.extend(start::missing_targets(store).await?);
    for site in sites.iter().filter(|site| matches!(site.state, SiteState::Failed | SiteState::Pending)) {
        problems.push(format!("{}: {}", site.label(), site.error.as_deref().unwrap_or("not finished")));
    }
    super::close(store).await;

    problems.iter().for_each(|problem| output::complain(problem));
    let updated = sites.iter().filter(|site| site.published_at >= Some(started_at)).count();
    let (downloads, bytes) = mirror.downloaded();
    output::print(&format!(
        "{}; {updated} updated; downloaded {}, {}, in {:.1}s{}",
        status::tally(&sites),
        counted(downloads, "blob"),
        ByteSize(bytes),
        started.elapsed().as_secs_f64(),
        if problems.is_empty() { String::new() } else { format!("; {}", counted(problems.len() as u64, "error")) },
    ))?;
    Ok(if problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn show_progress(mirror: &Mirror) -> Infallible {
    let bar = output::progress_bar("[{bar:30}] {elapsed} {wide_msg}");
    while !bar.is_hidden() {
        if let Ok(((accounts, sites), followed)) =
            tokio::try_join!(mirror.data.store.backlog(SYNC_ATTEMPTS), mirror.data.store.followed_count())
        {
            let (downloads, bytes) = mirror.downloaded();
            bar.set_length(followed);
            bar.set_position(followed.saturating_sub(accounts + sites));
            let (accounts, sites, blobs) =
                (counted(accounts, "account"), counted(sites, "site"), counted(downloads, "blob"));
            bar.set_message(format!("{accounts} and {sites} to go; downloaded {blobs}, {}", ByteSize(bytes)));
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    std::future::pending().await
}
