//! The options for an object store, which the mirror publishes to or `serve` reads from.

use clap::Args;
use url::Url;

use crate::cli::values;
use crate::s3::BucketUrl;

#[derive(Debug, Args)]
#[command(next_help_heading = "Object store")]
pub struct BucketOptions {
    /// Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
    #[arg(long, global = true, env = "WISP_MIRROR_PUBLISH", value_name = "s3://BUCKET/PREFIX")]
    pub publish: Option<BucketUrl>,
    /// For serve: read the sites from this bucket, with no data directory
    #[arg(long, global = true, env = "WISP_MIRROR_FROM", value_name = "s3://BUCKET/PREFIX")]
    pub from: Option<BucketUrl>,
    /// The S3-compatible server [default: Amazon S3]
    #[arg(long, global = true, env = "WISP_MIRROR_S3_ENDPOINT", value_name = "URL", value_parser = values::http_url)]
    pub s3_endpoint: Option<Url>,
    /// The bucket's region
    #[arg(long, global = true, env = "WISP_MIRROR_S3_REGION", value_name = "REGION")]
    #[arg(default_value = "us-east-1", value_parser = values::region)]
    pub s3_region: String,
    /// The memory that serve --from may use for files and versions
    #[arg(long, global = true, env = "WISP_MIRROR_CACHE_SIZE", value_name = "SIZE")]
    #[arg(default_value = "256MiB", value_parser = values::size)]
    pub cache_size: u64,
}
