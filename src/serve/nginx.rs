//! The configuration for nginx.

use super::front::Front;
use super::{CACHE_CONTROL, MIN_COMPRESSED_SIZE, PREFLIGHT};
use crate::data::tree::links::{HOSTS, RULES};
use crate::wisp::media;

/// `tls` holds the paths of the certificate and of its key.
pub fn config(front: &Front, tls: Option<[String; 2]>) -> String {
    let Front { data_dir, base_domain: base, own_domains, daemon, http } = front;
    let mut listen = match http {
        Some(address) => vec![format!("listen {address};")],
        None => vec!["listen 80;".into(), "listen [::]:80;".into()],
    };
    if let Some([certificate, key]) = tls {
        listen.extend(["listen 443 ssl;".into(), "listen [::]:443 ssl;".into()]);
        listen.extend([format!("ssl_certificate \"{certificate}\";"), format!("ssl_certificate_key \"{key}\";")]);
    }
    let listen = listen.join("\n    ");
    let custom = String::from_iter(own_domains.iter().filter(|name| *name != base).map(|name| format!(" {name}")));
    let types = String::from_iter(
        media::TYPES.iter().map(|(name, extensions, _)| format!("        {name} {};\n", extensions.join(" "))),
    );
    // nginx always compresses HTML, and warns if `gzip_types` lists it.
    let compressed =
        media::TYPES.iter().map(|(name, ..)| *name).filter(|name| media::is_compressible(name) && *name != "text/html");
    let compressed = Vec::from_iter(compressed).join(" ");
    let (unknown, upstream) = (media::UNKNOWN, format!("wisp_mirror_{}", base.as_str().replace(['.', '-'], "_")));
    let plain = format!(
        "add_header Cache-Control \"{CACHE_CONTROL}\" always;
        add_header Access-Control-Allow-Origin * always;"
    );
    let preflight =
        String::from_iter(PREFLIGHT.map(|(name, value)| format!("            add_header {name} \"{value}\";\n")));
    let files = "error_page 404 @not_found;
        try_files $uri $uri/index.html $uri/index.htm =404;";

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

    # A site is replaced in one rename, and its files are a stranger's.
    open_file_cache off;
    disable_symlinks off;
    ssi off;
    charset off;
    log_not_found off;
    recursive_error_pages on;

    default_type {unknown};
    types {{
{types}    }}
    gzip on;
    gzip_vary on;
    gzip_min_length {MIN_COMPRESSED_SIZE};
    gzip_types {compressed};

    location / {{
        if ($request_method = OPTIONS) {{
{preflight}            return 204;
        }}
        # Only the daemon knows _redirects and settings. It marks the hosts that have any.
        error_page 418 = @daemon;
        if (-f "{data_dir}/{RULES}/$host") {{ return 418; }}
        {plain}
        {files}
    }}

    location @daemon {{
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
        error_page 502 504 = @files;
    }}

    # The daemon is down.
    location @files {{
        {FALLBACK}
        {files}
    }}

    location @not_found {{
        {plain}
        try_files /404.html /not_found.html =404;
    }}
}}"#
    )
}

/// Headers for files that nginx serves while the daemon is down. The site's rules are not applied then, so
/// caches must not reuse these responses after the outage.
const FALLBACK: &str = "add_header Cache-Control no-cache always;
        add_header Access-Control-Allow-Origin * always;";
