//! The configuration for Caddy.

use super::front::Front;
use super::{ASK_PATH, CACHE_CONTROL, PREFLIGHT};
use crate::data::tree::links::{HOSTS, RULES};
use crate::wisp::media;

pub fn config(front: &Front) -> String {
    let Front { data_dir, daemon, http, .. } = front;
    let (address, transport, preface) = match http {
        Some(http) if http.ip().is_unspecified() => (format!("http://:{}", http.port()), String::new(), String::new()),
        Some(http) => (format!("http://:{}", http.port()), format!("\tbind {}\n", http.ip()), String::new()),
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
    let types = media::TYPES
        .iter()
        .flat_map(|(name, extensions, _)| extensions.iter().map(move |end| format!("\t\t.{end} {name}\n")));
    let (types, unknown) = (String::from_iter(types), media::UNKNOWN);
    let (files, fallback_files) = (files(data_dir, ""), files(data_dir, "\n\t\t\t\tstatus 200"));
    let preflight =
        String::from_iter(PREFLIGHT.map(|(name, value)| format!("\t\theader @preflight {name} \"{value}\"\n")));
    // Caddy does not validate the Host header, so it must match this pattern before it is used as a directory name.
    let host = r"^[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*\.?(:[0-9]+)?$";

    format!(
        r#"# Printed by `wisp-mirror config caddy`. Import it in the Caddyfile. New sites need no reload.
{preface}
{address} {{
{transport}	map {{http.request.uri.path.file.ext}} {{wisp_type}} {{
{types}		default {unknown}
	}}
	route {{
		@bad_host not header_regexp Host {host}
		respond @bad_host 400
		@preflight method OPTIONS
{preflight}		respond @preflight 204
		@not_reading not method GET HEAD
		respond @not_reading 405
		# Only the daemon knows _redirects and settings, and marks the hosts that have any. It also
		# knows that a host name has no letter case.
		@plain {{
			header_regexp Host ^[a-z0-9.-]*[a-z0-9](:[0-9]+)?$
			not file {{
				root "{data_dir}/{RULES}"
				try_files /{{host}}
			}}
		}}
		route @plain {{
			header Cache-Control "{CACHE_CONTROL}"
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
	# The daemon is down. What is served without its rules should not outstay that in a cache.
	handle_errors {{
		route {{
			header Cache-Control no-cache
			# Caddy would keep the error's status, and can only replace it with a fixed one.
			request_header -Range
			request_header -If-*
{fallback_files}
		}}
	}}
}}"#
    )
}

/// Returns the directives that serve a site from disk. `status` is added to the options of each `file_server`
/// except the one for the 404 page.
fn files(data_dir: &str, status: &str) -> String {
    format!(
        r#"			root * "{data_dir}/{HOSTS}/{{host}}"
			header Access-Control-Allow-Origin *
			encode gzip
			@file {{
				not path */
				file {{path}}
			}}
			header @file Content-Type {{wisp_type}}
			file_server @file {{
				disable_canonical_uris{status}
			}}
			header Content-Type text/html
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
