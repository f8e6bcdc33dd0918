//! The configuration for nginx.

use super::front::Front;
use super::{ACCEPTS_GZIP, CACHE_CONTROL, MIN_COMPRESSED_SIZE, PREFLIGHT};
use crate::data::tree::links::{GZIP_HOSTS, HOSTS, LABELLED, RULES};
use crate::wisp::hostname::VERSION_HOSTS;
use crate::wisp::media;

/// `tls` holds the paths of the certificate and of its key.
pub fn config(front: &Front, tls: Option<[String; 2]>) -> String {
    let Front {
        data_dir,
        base_domain: base,
        own_domains,
        daemon,
        http,
    } = front;
    let mut listen = match http {
        Some(address) => vec![format!("listen {address};")],
        None => vec!["listen 80;".into(), "listen [::]:80;".into()],
    };
    if let Some([certificate, key]) = tls {
        listen.extend(["listen 443 ssl;".into(), "listen [::]:443 ssl;".into()]);
        listen.extend([
            format!("ssl_certificate \"{certificate}\";"),
            format!("ssl_certificate_key \"{key}\";"),
        ]);
    }
    let listen = listen.join("\n    ");
    let custom = String::from_iter(
        own_domains
            .iter()
            .filter(|name| *name != base)
            .map(|name| format!(" {name}")),
    );
    let types = String::from_iter(
        media::TYPES
            .iter()
            .map(|(name, extensions, _)| format!("        {name} {};\n", extensions.join(" "))),
    );
    // nginx always compresses HTML, and warns if `gzip_types` lists it.
    let compressed = media::TYPES
        .iter()
        .map(|(name, ..)| *name)
        .filter(|name| media::is_compressible(name) && *name != "text/html");
    let compressed = Vec::from_iter(compressed).join(" ");
    let (unknown, upstream) = (
        media::UNKNOWN,
        format!("wisp_mirror_{}", base.as_str().replace(['.', '-'], "_")),
    );
    let text_types = media::TYPES
        .iter()
        .map(|(name, ..)| *name)
        .filter(|name| media::is_text(name) && *name != "text/html");
    let text_types = Vec::from_iter(text_types).join(" ");
    let well_known = media::WELL_KNOWN_TEXT.join("|").replace('.', r"\.");
    let preflight =
        String::from_iter(PREFLIGHT.map(|(name, value)| format!("            add_header {name} \"{value}\";\n")));
    let unless_daemon = format!(
        r#"if ($request_method = OPTIONS) {{
{preflight}            return 204;
        }}
        # Only the daemon knows _redirects and settings. It keeps a file here for each host that has any.
        error_page 418 = @daemon;
        if (-f "{data_dir}/{RULES}/$host") {{ return 418; }}
        # It also serves the earlier versions.
        if ($host ~ "{VERSION_HOSTS}") {{ return 418; }}"#
    );
    let (plain, fallback) = (headers(CACHE_CONTROL), headers("no-cache"));
    // With `always`, nginx adds each header to a 416 twice.
    let on_success = plain.replace(" always", "");
    let (files, fallback_files) = (files("@not_found"), files("@fallback_not_found"));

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
        {plain}
        {files}
    }}

    location ~ ^/\.well-known/({well_known})\z {{
        {unless_daemon}
        default_type {plain_text};
        gzip off;
        {plain}
        {files}
    }}

    # nginx would rather compress the whole file than send a part of it.
    location @range {{
        gzip off;
        {on_success}
        {files}
    }}

    location @gzip {{
        root "{data_dir}/{GZIP_HOSTS}/$host";
        gzip off;
        {plain}
        add_header Content-Encoding gzip;
        add_header Vary Accept-Encoding;
        # The copy has just left with its version, or cannot be read.
        error_page 403 404 = @range;
        try_files $uri ${{uri}}index.html =404;
    }}

    location @not_found {{
        {plain}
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
        {fallback}
        {fallback_files}
    }}

    location @fallback_not_found {{
        charset off;
        {fallback}
        {NOT_FOUND}
    }}
}}"#,
        plain_text = media::PLAIN_TEXT,
    )
}

const NOT_FOUND: &str = "try_files /404.html /not_found.html =404;";

fn headers(cache_control: &str) -> String {
    format!(
        "add_header Cache-Control \"{cache_control}\" always;
        add_header Access-Control-Allow-Origin * always;"
    )
}

/// Serves a site from disk. `not_found` is the location for a missing file.
fn files(not_found: &str) -> String {
    format!(
        "error_page 404 {not_found};
        # An `if` that holds skips try_files. nginx then redirects the directory to its name with a slash.
        if (-f $wisp_unslashed/index.html) {{ break; }}
        if (-f $wisp_unslashed/index.htm) {{ break; }}
        try_files $uri $uri/index.html $uri/index.htm =404;"
    )
}
