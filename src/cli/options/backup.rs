//! The options for a backup in another place.

use clap::Args;
use url::Url;

use crate::backup::offsite::LocationName;
use crate::cli::values;

#[derive(Debug, Args)]
#[command(next_help_heading = "Backup")]
pub struct BackupOptions {
    /// Keep a backup in this directory or at s3://BUCKET/PREFIX
    #[arg(long, global = true, env = "WISP_MIRROR_BACKUP", value_name = "LOCATION")]
    pub backup: Option<LocationName>,
    /// The backup's S3-compatible server [default: --s3-endpoint]
    #[arg(long, global = true, env = "WISP_MIRROR_BACKUP_ENDPOINT", value_name = "URL", value_parser = values::http_url)]
    pub backup_endpoint: Option<Url>,
    /// The region of the backup's bucket [default: --s3-region]
    #[arg(long, global = true, env = "WISP_MIRROR_BACKUP_REGION", value_name = "REGION", value_parser = values::region)]
    pub backup_region: Option<String>,
}
