//! The configuration for Caddy.

use super::front::Front;
use super::{ACCEPTS_GZIP, ASK_PATH, CACHE_CONTROL, PREFLIGHT};
use crate::data::tree::links::{GZIP_HOSTS, HOSTS, LABELLED, RULES};
use crate::wisp::hostname::VERSION_HOSTS;
use crate::wisp::media;

pub fn config(front: &Front) -> String {
    let Front {
        data_dir, daemon, http, ..
    } = front;
    let (address, transport, preface) = match http {
        Some(http) if http.ip().is_unspecified() => (format!("http://:{}", http.port()), String::new(), String::new()),
        Some(http) => (
            format!("http://:{}", http.port()),
            format!("\tbind {}\n", http.ip()),
            String::new(),
        ),
        None => (
            "https://".to_owned(),
            "\ttls {\n\t\ton_demand\n\t}\n".to_owned(),
            format!(
                "#
# Certificates are obtained on demand. Put this in the global options at the top of the Caddyfile,
# or anybody can make Caddy request one for any name:
#
#	on_demand_tls {{
#		ask http://{daemon}{ASK_PATH}
#	}}
"
            ),
        ),
    };
    let types = media::TYPES.iter().flat_map(|(name, extensions, _)| {
        let charset = if media::is_text(name) { media::UTF8 } else { "" };
        extensions
            .iter()
            .map(move |end| format!("\t\t.{end} {name} \"{name}{charset}\"\n"))
    });
    let (types, unknown) = (String::from_iter(types), media::UNKNOWN);
    let (files, fallback_files) = (files(data_dir, Role::Plain), files(data_dir, Role::Fallback));
    let gzip_files = gzip_copies(data_dir, "file", "not path_regexp /$", "{path}", "{wisp_type}");
    let gzip_indexes = gzip_copies(
        data_dir,
        "index",
        "path_regexp /$",
        "{path}index.html",
        "text/html; charset=utf-8",
    );
    let preflight =
        String::from_iter(PREFLIGHT.map(|(name, value)| format!("\t\theader @preflight {name} \"{value}\"\n")));
    // Caddy does not validate the Host header, so it must match this pattern before it is used as a directory name.
    let host = r"^[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*\.?(:[0-9]+)?$";

    format!(
        r#"# Printed by `wisp-mirror config caddy`. Import it in the Caddyfile. New sites need no reload.
{preface}
{address} {{
{transport}	map {{http.request.uri.path.file.ext}} {{wisp_bare_type}} {{wisp_type}} {{
{types}		default {unknown} {unknown}
	}}
	route {{
		@bad_host not header_regexp Host {host}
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

/// Serves the gzip copy at `path`, if there is one, for the requests that `matcher` accepts.
fn gzip_copies(data_dir: &str, name: &str, matcher: &str, path: &str, content_type: &str) -> String {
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
enum Role {
    /// The site has no rules, so all of its text is UTF-8.
    Plain,
    /// The daemon is down.
    Fallback,
}

fn files(data_dir: &str, role: Role) -> String {
    let (status, content_type, charset) = match role {
        Role::Plain => ("", "wisp_type", media::UTF8),
        Role::Fallback => ("\n\t\t\t\tstatus 200", "wisp_bare_type", ""),
    };
    let (well_known, plain_text) = (media::WELL_KNOWN_TEXT.join("|").replace('.', r"\."), media::PLAIN_TEXT);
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
