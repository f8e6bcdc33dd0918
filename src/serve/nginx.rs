//! The configuration for nginx, which `config nginx` prints.
//!
//! nginx serves a site without rules straight from the disk, and passes any other to the daemon. If the daemon is
//! down, it serves those from the disk too. It must answer as the daemon does, which `tests/it/requests.txt` checks.
//!
//! An `if` in nginx cannot jump to a named location. So the template returns a status that is otherwise unused, and
//! `error_page` turns that into the jump:
//!
//! | Status | Location | For |
//! |---|---|---|
//! | 417 | `@range` | a request for a part of a file |
//! | 418 | `@daemon` | a site with rules, or an earlier version |
//! | 419 | `@gzip` | a file whose gzip copy the visitor can use |

use std::net::SocketAddr;

use super::front::{Front, well_known_text_pattern};
use super::{ACCEPTS_GZIP, CACHE_CONTROL, MIN_COMPRESSED_SIZE, PREFLIGHT};
use crate::data::tree::links::{GZIP_HOSTS, HOSTS, LABELLED, RULES};
use crate::wisp::hostname::VERSION_HOSTS;
use crate::wisp::media;

/// Serves a site's own page for status 404, if it has one.
const NOT_FOUND: &str = "try_files /404.html /not_found.html =404;";

/// `tls` holds the paths of the certificate and of its key.
pub fn config(front: &Front, tls: Option<[String; 2]>) -> String {
    let Front {
        data_dir,
        base_domain: base,
        daemon,
        ..
    } = front;
    let upstream = format!("wisp_mirror_{}", base.as_str().replace(['.', '-'], "_"));
    let listen = listen_directives(front.http, tls);
    let custom = other_server_names(front);

    let types = type_table();
    let text_types = types_besides_html(media::is_text);
    let compressed = types_besides_html(media::is_compressible);
    let unknown = media::UNKNOWN;
    let plain_text = media::PLAIN_TEXT;
    let well_known = well_known_text_pattern();

    let plain_headers = headers(CACHE_CONTROL);
    let fallback_headers = headers("no-cache");
    // With `always`, nginx adds each header to a 416 twice.
    let range_headers = plain_headers.replace(" always", "");

    let unless_daemon = unless_daemon(data_dir);
    let files = files_from_disk("@not_found");
    let fallback_files = files_from_disk("@fallback_not_found");

    format!(
        r#"# Printed by `wisp-mirror config nginx`. Include it in http {{}}. New sites need no reload.

upstream {upstream} {{
    server {daemon} max_fails=0;
    keepalive 32;
}}

server {{
    {listen}
    server_name {base} *.{base}{custom};
    root "{data_dir}/{HOSTS}/$host";

    # A site is replaced in one rename, and its files are untrusted.
    open_file_cache off;
    disable_symlinks off;
    ssi off;
    log_not_found off;
    recursive_error_pages on;
    merge_slashes on;
    absolute_redirect off;

    default_type {unknown};
    types {{
{types}    }}
    # A site with text in any other encoding is passed to the daemon.
    charset utf-8;
    charset_types {text_types};
    gzip on;
    gzip_vary on;
    gzip_min_length {MIN_COMPRESSED_SIZE};
    gzip_types {compressed};

    # The path on disk, unless the request ends in a slash.
    set $wisp_unslashed $request_filename;
    if ($uri ~ /\z) {{ set $wisp_unslashed /dev/null; }}
    # Where the daemon keeps the file's gzip copy, if the visitor can use one.
    set $wisp_gzip "{data_dir}/{GZIP_HOSTS}/$host$uri";
    if ($uri ~ /\z) {{ set $wisp_gzip "${{wisp_gzip}}index.html"; }}
    if ($http_accept_encoding !~ "{ACCEPTS_GZIP}") {{ set $wisp_gzip /dev/null; }}

    location / {{
        {unless_daemon}
        error_page 417 = @range;
        if ($http_range) {{ return 417; }}
        error_page 419 = @gzip;
        if (-f $wisp_gzip) {{ return 419; }}
        {plain_headers}
        {files}
    }}

    location ~ ^/\.well-known/({well_known})\z {{
        {unless_daemon}
        default_type {plain_text};
        gzip off;
        {plain_headers}
        {files}
    }}

    # nginx would rather compress the whole file than send a part of it.
    location @range {{
        gzip off;
        {range_headers}
        {files}
    }}

    location @gzip {{
        root "{data_dir}/{GZIP_HOSTS}/$host";
        gzip off;
        {plain_headers}
        add_header Content-Encoding gzip;
        add_header Vary Accept-Encoding;
        # The copy has just left with its version, or cannot be read.
        error_page 403 404 = @range;
        try_files $uri ${{uri}}index.html =404;
    }}

    location @not_found {{
        {plain_headers}
        {NOT_FOUND}
    }}

    location @daemon {{
        charset off;
        proxy_pass http://{upstream};
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        proxy_set_header Host $http_host;
        proxy_redirect off;
        proxy_intercept_errors off;
        proxy_ignore_headers X-Accel-Redirect X-Accel-Expires X-Accel-Limit-Rate X-Accel-Buffering X-Accel-Charset;
        # Room for the most headers that a site may set.
        proxy_buffer_size 64k;
        proxy_buffers 4 64k;
        proxy_busy_buffers_size 128k;
        proxy_max_temp_file_size 0;
        proxy_connect_timeout 2s;
        proxy_read_timeout 10s;
        error_page 502 504 = @fallback;
    }}

    # The daemon is down. These replies lack the site's rules, so no cache should keep them.
    location @fallback {{
        charset off;
        gzip off;
        if (-f "{data_dir}/{LABELLED}/$host") {{
            add_header Cache-Control no-store always;
            return 451;
        }}
        {fallback_headers}
        {fallback_files}
    }}

    location @fallback_not_found {{
        charset off;
        {fallback_headers}
        {NOT_FOUND}
    }}
}}"#
    )
}

fn listen_directives(http: Option<SocketAddr>, tls: Option<[String; 2]>) -> String {
    let mut lines = match http {
        Some(address) => vec![format!("listen {address};")],
        None => vec!["listen 80;".into(), "listen [::]:80;".into()],
    };
    if let Some([certificate, key]) = tls {
        lines.push("listen 443 ssl;".into());
        lines.push("listen [::]:443 ssl;".into());
        lines.push(format!("ssl_certificate \"{certificate}\";"));
        lines.push(format!("ssl_certificate_key \"{key}\";"));
    }
    lines.join("\n    ")
}

/// The operator's own domains, each after a space. The base domain is in `server_name` already.
fn other_server_names(front: &Front) -> String {
    front
        .own_domains
        .iter()
        .filter(|name| **name != front.base_domain)
        .map(|name| format!(" {name}"))
        .collect()
}

/// The rows of `types`: each content type, and its extensions.
fn type_table() -> String {
    media::TYPES
        .iter()
        .map(|known| format!("        {} {};\n", known.name, known.extensions.join(" ")))
        .collect()
}

/// Lists the content types that `is_wanted` accepts, for `charset_types` or `gzip_types`. nginx always counts HTML
/// among those, and warns if it is listed.
fn types_besides_html(is_wanted: fn(&str) -> bool) -> String {
    let names: Vec<&str> = media::TYPES
        .iter()
        .map(|known| known.name)
        .filter(|name| is_wanted(name) && *name != "text/html")
        .collect();
    names.join(" ")
}

/// The directives that open a location. They answer a CORS preflight, and pass on what only the daemon can serve.
fn unless_daemon(data_dir: &str) -> String {
    let preflight: String = PREFLIGHT
        .iter()
        .map(|(name, value)| format!("            add_header {name} \"{value}\";\n"))
        .collect();

    format!(
        r#"if ($request_method = OPTIONS) {{
{preflight}            return 204;
        }}
        # Only the daemon knows _redirects and settings. It keeps a file here for each host that has any.
        error_page 418 = @daemon;
        if (-f "{data_dir}/{RULES}/$host") {{ return 418; }}
        # It also serves the earlier versions.
        if ($host ~ "{VERSION_HOSTS}") {{ return 418; }}"#
    )
}

/// The directives that add the headers of every reply from the disk.
fn headers(cache_control: &str) -> String {
    format!(
        "add_header Cache-Control \"{cache_control}\" always;
        add_header Access-Control-Allow-Origin * always;"
    )
}

/// Serves a site from disk. `not_found` is the location for a missing file.
fn files_from_disk(not_found: &str) -> String {
    format!(
        "error_page 404 {not_found};
        # An `if` that holds skips try_files. nginx then redirects the directory to its name with a slash.
        if (-f $wisp_unslashed/index.html) {{ break; }}
        if (-f $wisp_unslashed/index.htm) {{ break; }}
        try_files $uri $uri/index.html $uri/index.htm =404;"
    )
}
