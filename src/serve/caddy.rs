//! The configuration for Caddy, which `config caddy` prints.
//!
//! Caddy serves a site without rules straight from the disk, and passes any other to the daemon. If the daemon is
//! down, it serves those from the disk too. It must answer as the daemon does, which `tests/it/requests.txt` checks.
//!
//! In the templates, `{name}` is filled in here, and `{{name}}` becomes one of Caddy's own placeholders.

use std::net::SocketAddr;

use super::front::{Front, well_known_text_pattern};
use super::{ACCEPTS_GZIP, ASK_PATH, CACHE_CONTROL, PREFLIGHT};
use crate::data::tree::links::{GZIP_HOSTS, HOSTS, LABELLED, RULES};
use crate::wisp::hostname::VERSION_HOSTS;
use crate::wisp::media;

/// Caddy does not validate the Host header, so it must match this pattern before it is used as a directory name.
const VALID_HOST: &str = r"^[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*\.?(:[0-9]+)?$";

pub fn config(front: &Front) -> String {
    let Front { data_dir, daemon, .. } = front;
    let Listening {
        address,
        transport,
        preface,
    } = Listening::of(front);
    let types = type_map();
    let unknown = media::UNKNOWN;
    let preflight = preflight_headers();

    let gzip_files = gzip_copies(data_dir, GzipRoute::File);
    let gzip_indexes = gzip_copies(data_dir, GzipRoute::Index);
    let files = files_from_disk(data_dir, WhyFromDisk::NoRules);
    let fallback_files = files_from_disk(data_dir, WhyFromDisk::DaemonIsDown);

    format!(
        r#"# Printed by `wisp-mirror config caddy`. Import it in the Caddyfile. New sites need no reload.
{preface}
{address} {{
{transport}	map {{http.request.uri.path.file.ext}} {{wisp_bare_type}} {{wisp_type}} {{
{types}		default {unknown} {unknown}
	}}
	route {{
		@bad_host not header_regexp Host {VALID_HOST}
		respond @bad_host 400
		@preflight method OPTIONS
{preflight}		respond @preflight 204
		@not_reading not method GET HEAD
		respond @not_reading 405
		# Only the daemon knows _redirects and settings, and keeps a file for each host that has any.
		# It also knows that a host name has no letter case.
		@plain {{
			# Caddy's file matcher takes a backslash in a name for an escape.
			not path_regexp \\
			# The daemon also serves the earlier versions.
			not header_regexp Host {VERSION_HOSTS}
			header_regexp Host ^[a-z0-9.-]*[a-z0-9](:[0-9]+)?$
			not file {{
				root "{data_dir}/{RULES}"
				try_files /{{host}}
			}}
		}}
		route @plain {{
			header Cache-Control "{CACHE_CONTROL}"
{gzip_files}{gzip_indexes}
{files}
		}}
		reverse_proxy {daemon} {{
			transport http {{
				dial_timeout 2s
				response_header_timeout 10s
				keepalive 60s
				compression off
			}}
		}}
	}}
	# The daemon is down, or a gzip copy has just left with its version. These replies lack the site's rules, so no cache should keep them.
	handle_errors {{
		route {{
			@labelled file {{
				root "{data_dir}/{LABELLED}"
				try_files /{{host}}
			}}
			header Cache-Control no-cache
			header @labelled Cache-Control no-store
			respond @labelled "451 Unavailable For Legal Reasons" 451
			# Caddy would keep the error's status, and can only replace it with a fixed one.
			request_header -Range
			request_header -If-*
{fallback_files}
		}}
	}}
}}"#
    )
}

/// The parts of the configuration that differ between plain HTTP and HTTPS.
struct Listening {
    /// The address that opens the site block.
    address: String,
    /// The first directives in that block.
    transport: String,
    /// A comment for the operator, above the block.
    preface: String,
}

impl Listening {
    fn of(front: &Front) -> Self {
        match front.http {
            Some(address) => Self::http(address),
            None => Self::https(front.daemon),
        }
    }

    fn http(address: SocketAddr) -> Self {
        let transport = if address.ip().is_unspecified() {
            String::new()
        } else {
            format!("\tbind {}\n", address.ip())
        };
        Self {
            address: format!("http://:{}", address.port()),
            transport,
            preface: String::new(),
        }
    }

    fn https(daemon: SocketAddr) -> Self {
        let preface = format!(
            "#
# Certificates are obtained on demand. Put this in the global options at the top of the Caddyfile,
# or anybody can make Caddy request one for any name:
#
#	on_demand_tls {{
#		ask http://{daemon}{ASK_PATH}
#	}}
"
        );
        Self {
            address: "https://".to_owned(),
            transport: "\ttls {\n\t\ton_demand\n\t}\n".to_owned(),
            preface,
        }
    }
}

/// The rows of the `map` from an extension to its content type, first without a charset and then with one.
fn type_map() -> String {
    let mut rows = String::new();
    for known in media::TYPES {
        let name = known.name;
        let charset = if media::is_text(name) { media::UTF8 } else { "" };
        for extension in known.extensions {
            rows.push_str(&format!("\t\t.{extension} {name} \"{name}{charset}\"\n"));
        }
    }
    rows
}

fn preflight_headers() -> String {
    PREFLIGHT
        .iter()
        .map(|(name, value)| format!("\t\theader @preflight {name} \"{value}\"\n"))
        .collect()
}

/// The two kinds of request that a gzip copy can answer.
enum GzipRoute {
    /// The path names the file.
    File,
    /// The path ends in a slash, and stands for the `index.html` in that directory.
    Index,
}

impl GzipRoute {
    fn name(&self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Index => "index",
        }
    }

    fn matcher(&self) -> &'static str {
        match self {
            Self::File => "not path_regexp /$",
            Self::Index => "path_regexp /$",
        }
    }

    fn path_of_copy(&self) -> &'static str {
        match self {
            Self::File => "{path}",
            Self::Index => "{path}index.html",
        }
    }

    fn content_type(&self) -> &'static str {
        match self {
            Self::File => "{wisp_type}",
            Self::Index => "text/html; charset=utf-8",
        }
    }
}

/// The directives that send a file's gzip copy, if it has one and the visitor can use it.
fn gzip_copies(data_dir: &str, route: GzipRoute) -> String {
    let name = route.name();
    let matcher = route.matcher();
    let path = route.path_of_copy();
    let content_type = route.content_type();

    format!(
        r#"			@gzip_{name} {{
				{matcher}
				header !Range
				header_regexp Accept-Encoding {ACCEPTS_GZIP}
				file {{
					root "{data_dir}/{GZIP_HOSTS}/{{host}}"
					try_files {path}
				}}
			}}
			route @gzip_{name} {{
				header {{
					Access-Control-Allow-Origin *
					Content-Encoding gzip
					Content-Type "{content_type}"
					Vary Accept-Encoding
					defer
				}}
				file_server {{
					root "{data_dir}/{GZIP_HOSTS}/{{host}}"
					index index.html
					disable_canonical_uris
				}}
			}}
"#
    )
}

/// Why Caddy serves a site from disk.
#[derive(Clone, Copy)]
enum WhyFromDisk {
    /// The site has no rules, so all of its text is UTF-8.
    NoRules,
    /// The site may have rules, so nothing is known about the encoding of its text.
    DaemonIsDown,
}

/// The directives that serve a site from disk: the file, or else a directory's index, or else the 404 page.
fn files_from_disk(data_dir: &str, why: WhyFromDisk) -> String {
    let status = match why {
        WhyFromDisk::NoRules => "",
        // Within `handle_errors`, Caddy would send the file with the status of the error.
        WhyFromDisk::DaemonIsDown => "\n\t\t\t\tstatus 200",
    };
    let content_type = match why {
        WhyFromDisk::NoRules => "wisp_type",
        WhyFromDisk::DaemonIsDown => "wisp_bare_type",
    };
    let charset = match why {
        WhyFromDisk::NoRules => media::UTF8,
        WhyFromDisk::DaemonIsDown => "",
    };
    let well_known = well_known_text_pattern();
    let plain_text = media::PLAIN_TEXT;

    format!(
        r#"			root * "{data_dir}/{HOSTS}/{{host}}"
			header Access-Control-Allow-Origin *
			# A range is of the file's own bytes.
			@whole header !Range
			encode @whole gzip
			@file {{
				not path_regexp /$
				file {{path}}
			}}
			header @file Content-Type {{{content_type}}}
			@well_known path_regexp ^/+\.well-known/+({well_known})$
			header @well_known Content-Type "{plain_text}{charset}"
			file_server @file {{
				disable_canonical_uris{status}
			}}
			@backslash path_regexp \\.*[^/]$|\\$
			header @backslash Content-Type {{{content_type}}}
			file_server @backslash {{
				pass_thru
				disable_canonical_uris{status}
			}}
			@unslashed {{
				not path_regexp /$
				file {{path}}/index.html {{path}}/index.htm
			}}
			route @unslashed {{
				uri path_regexp (?s)^/*(.*)$ /$1/
				redir {{uri}} 301
			}}
			header Content-Type "text/html{charset}"
			@index file {{path}}/index.html {{path}}/index.htm
			file_server @index {{
				index index.html index.htm
				disable_canonical_uris{status}
			}}
			@own_404 file /404.html /not_found.html
			route @own_404 {{
				rewrite * {{file_match.relative}}
				request_header -Range
				request_header -If-*
				file_server {{
					disable_canonical_uris
					status 404
				}}
			}}
			respond "404 Not Found" 404"#
    )
}
