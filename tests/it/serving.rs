//! What a visitor gets: from the daemon, from `serve`, and through nginx and Caddy.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ipld_core::ipld;
use ipld_core::ipld::Ipld;

use crate::client::*;
use crate::harness::*;
use crate::network::records::*;
use crate::network::{Author, Network};
use crate::object_store::{Bucket, URL};
use crate::web_server::WebServer;

const REDIRECTS: &str = "\
/old/*             /new/:splat
/blog/:year/:slug  /posts/:slug?year=:year  302
/store id=:id      /item/:id                303
this line is bad
/away\thttps://example.com/there\t307
/moved             /                        308
/gone              /tombstone.html          410
/private/*         /tombstone.html          404
/app/*             /app/                    200
/forced.html       /index.html              200!
/proxy/*           https://example.com/:splat 200
/escape            /../plain/index.html     200
/greeting          /de/                     302  Language=de
/greeting          /app/index.html          200  Cookie=beta
";

fn header(name: &str, value: &str, path: &str) -> Ipld {
    ipld!({ "name": name, "value": value, "path": path })
}

fn publish_sites(author: &Author) {
    let css = "a { color: red }\n".repeat(500);
    author.publish(
        "plain",
        [
            ("index.html", "home"),
            ("about.html", "about"),
            ("404.html", "lost"),
            ("not_found.html", "second choice"),
            ("docs/index.html", "docs"),
            ("v1.2/index.htm", "old index"),
            ("assets/app.js", "0123456789"),
            ("assets/large.css", &css),
            ("a b#é?.txt", "odd name"),
            ("[slug]/{host}.js", "brackets"),
            ("CNAME", "no extension"),
            (".well-known/atproto-did", "dotted"),
        ],
    );
    author.publish("bare", [("secret.txt", "another site")]);
    author.publish("fallback", [("not_found.html", "second choice")]);

    let headers = vec![
        header("X-Frame-Options", "DENY", ""),
        header("Cache-Control", "no", "*.js"),
        header("cache-control", "immutable", "/app/*.js"),
    ];
    author.put(SETTINGS, "ruled", ipld!({ "cleanUrls": true, "custom404": "custom.html", "indexFiles": ["index.html", "README.md"], "headers": headers }));
    let mut entries = author.entries(&files([
        (
            "_redirects",
            format!("\u{feff}{}", REDIRECTS.replace('\n', "\r\n")).as_str(),
        ),
        ("index.html", "home"),
        ("404.html", "lost"),
        ("custom.html", "custom"),
        ("tombstone.html", "tombstone"),
        ("app/index.html", "app"),
        ("app/real.js", "real"),
        ("forced.html", "shadowed"),
        ("about.html", "about"),
        ("both.html", "file"),
        ("both/index.html", "directory first"),
        ("manual/README.md", "readme"),
        ("large.bin", &"x".repeat(300_000)),
        ("large.css", &css),
    ]));
    entries.push(author.file_with("feed", "feed", ipld!({ "mimeType": "application/rss+xml" })));
    author.put_site("ruled", entries);

    let mut headers = vec![
        header("Set-Cookie", "a=b; Domain=sites.example", ""),
        header("X-Split", "a\r\nX-Injected: 1", ""),
        header("X-Accel-Redirect", "/files/", ""),
        header("Content-Encoding", "br", ""),
        header("X-Fine", "yes", ""),
    ];
    headers.extend((5..50).map(|n| header(&format!("X-Large-{n}"), &"v".repeat(1000), "")));
    author.put(
        SETTINGS,
        "hostile",
        ipld!({ "directoryListing": true, "headers": headers }),
    );
    let mut entries = author.entries(&files([
        ("_redirects", "/split/* /:splat\n/query to=:to /:to"),
        ("files/\"><img src=x onerror=alert(1)>", ""),
    ]));
    entries.push(author.file_with(
        "index.html",
        "home",
        ipld!({ "mimeType": "text/html\r\nX-Injected: 1" }),
    ));
    author.put_site("hostile", entries);

    author.put(SETTINGS, "caught", ipld!({ "cleanUrls": true }));
    let rules =
        "/moved/ /guide/\n/docs /guide/ 302\n/bare/ /bare 301!\n/loop/ /loop\n/old /old/ 301!\n/* /index.html 200";
    author.publish(
        "caught",
        [
            ("_redirects", rules),
            ("index.html", "home"),
            ("about.html", "about"),
            ("guide/index.html", "guide"),
            ("docs/index.html", "docs"),
            ("old/index.htm", "old index"),
            ("bare/index.html", "no slash wanted"),
        ],
    );
    let declared = &b"<meta charset=iso-8859-1>"[..];
    author.publish(
        "latin",
        [
            ("index.html", declared),
            ("404.html", b"\xe9"),
            ("notes.txt", b"caf\xe9"),
            ("utf8.txt", "é".as_bytes()),
        ],
    );

    author.put(SETTINGS, "spa", ipld!({ "spaMode": "/shell.html" }));
    author.publish("spa", [("shell.html", "shell"), ("logo.svg", "logo")]);
}

/// Gives the rows that do not hold.
fn check_table(server: &str, port: u16, hosts: &[(&str, String)], is_daemon_down: bool) -> Vec<String> {
    let rows = include_str!("requests.txt")
        .lines()
        .filter(|row| !row.is_empty() && !row.starts_with('#'));
    let check = |row: &str| {
        let columns = Vec::from_iter(row.split(" => "));
        let mut asked = columns[0].split(" ; ");
        let (site, request) = asked.next().unwrap().split_once(' ').unwrap();
        let is_plain = ["plain", "bare", "fallback", "own.example"].contains(&site);
        let mut expected = columns
            .get(if is_daemon_down && !is_plain { 2 } else { 1 })?
            .split(" ; ");
        let host = hosts
            .iter()
            .find(|(name, _)| *name == site)
            .map_or(site, |(_, host)| host);
        let answer = fetch(port, host, request, &Vec::from_iter(asked));

        let first = expected.next().unwrap();
        let (statuses, body) = first.split_once(' ').unwrap_or((first, "~"));
        let holds = statuses.contains(&answer.status.to_string())
            && body
                .strip_prefix('~')
                .map_or(answer.text() == body, |part| answer.text().contains(part))
            && expected
                .map(|line| line.split_once(':').unwrap())
                .all(|(name, value)| answer.header(name).replace("; ", ";") == value.trim());
        (!holds).then(|| {
            format!(
                "{server}: {row}\n    got {} {:.60?} {:.400}",
                answer.status,
                answer.text(),
                format!("{:?}", answer.headers)
            )
        })
    };
    rows.filter_map(check).collect()
}

#[test]
fn one_table_of_requests_holds_for_every_server_with_the_daemon_up_and_down() {
    let network = Network::start();
    let (author, mut mirror, port) = (network.author("wren"), Mirror::new(&network), free_port());
    mirror
        .variables
        .push(("WISP_MIRROR_BASE_DOMAIN", "sites.example".into()));
    mirror.variables.push((
        "WISP_MIRROR_HOST",
        "own.example=wren.test/plain,rules.example=wren.test/ruled".into(),
    ));
    // Before any site exists, since new ones must need no reload.
    let web_servers = WebServer::start_all(&mirror, port);
    publish_sites(&author);
    mirror.start(&["--listen", &port.to_string()]);
    let hosts = [
        "plain", "bare", "fallback", "ruled", "hostile", "spa", "caught", "latin",
    ]
    .map(|rkey| (rkey, mirror.host_of(&author, rkey)));
    until(|| mirror.data.join("handles/wren.test").exists());
    assert_says(
        &mirror.site(&author, "ruled")["warnings"].to_string(),
        "_redirects line 4 is skipped",
    );
    assert_says(&mirror.run(&["status"]).succeeds(), "header \"Set-Cookie\" is not sent");
    assert_eq!(
        hosts
            .each_ref()
            .map(|(_, host)| mirror.data.join("rules").join(host).exists()),
        [false, false, false, true, true, true, true, true]
    );

    let mut failures = check_table("run", port, &hosts, false);
    failures.extend(
        web_servers
            .iter()
            .flat_map(|server| check_table(server.name, server.port, &hosts, false)),
    );
    mirror.stop();
    failures.extend(
        web_servers
            .iter()
            .flat_map(|server| check_table(&format!("{} alone", server.name), server.port, &hosts, true)),
    );

    drop(network);
    mirror
        .variables
        .retain(|(name, _)| !name.contains("DOMAIN") && !name.ends_with("_HOST"));
    mirror.spawn(mirror.command(&["serve", "--listen", &port.to_string()]));
    until(|| is_listening(port));
    failures.extend(check_table("serve", port, &hosts, false));
    mirror.stop();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn the_same_table_holds_for_a_reader_of_a_bucket() {
    let Some(store) = Bucket::start() else { return };
    let network = Network::start();
    let (author, mirror) = (network.author("wren"), store.writer(&network));
    publish_sites(&author);
    let hosts = "--host=own.example=wren.test/plain,rules.example=wren.test/ruled";
    mirror
        .run(&["sync", "--base-domain=sites.example", hosts, "--publish", URL])
        .succeeds();
    let hosts = [
        "plain", "bare", "fallback", "ruled", "hostile", "spa", "caught", "latin",
    ]
    .map(|rkey| (rkey, mirror.host_of(&author, rkey)));
    let (reader, port) = store.reader(&network, &[]);
    let failures = check_table("serve --from", port, &hosts, false);
    assert!(failures.is_empty() && !reader.data.exists(), "{}", failures.join("\n"));
}

#[test]
fn every_name_can_be_fetched_from_every_server() {
    let port = free_port();
    let (_network, author, mut mirror, _) = mirrored(&["--listen", &port.to_string()]);
    let web_servers = WebServer::start_all(&mirror, port);
    let characters = (1..128)
        .map(char::from)
        .filter(|c| !c.is_ascii_alphanumeric() && !"/.".contains(*c));
    let mut names = Vec::from_iter(characters.flat_map(|c| [format!("{c}"), format!("a{c}b"), format!("end{c}")]));
    let odd = [
        "...",
        "a.",
        "%2e%2e",
        "%2f",
        "%41",
        "C:",
        "..\\a",
        "é\u{85}",
        "e\u{301}",
        "{http.request.host}",
        "$uri",
        "[a]",
    ];
    names.extend(
        odd.into_iter()
            .chain(["main", "printed", "Caddyfile", ".git", "a::$DATA", &"n".repeat(255)])
            .map(String::from),
    );
    let both_kinds =
        |name: &String| [format!("files/{name}"), format!("{name}/index.html")].map(|path| (path, name.clone()));
    mirror.awaits(
        &author,
        "blog",
        &author.publish("blog", names.iter().flat_map(both_kinds)),
    );
    let host = mirror.host_of(&author, "blog");

    let wrong_at = |server: &str, port: u16| {
        let is_right = |name: &String| {
            let escaped = percent_encoding::utf8_percent_encode(name, percent_encoding::NON_ALPHANUMERIC);
            if server == "caddy alone" && name.contains('\\') {
                // Caddy cannot test for such a directory's index file, so it needs the daemon for that.
                return fetch(port, &host, &format!("/files/{escaped}"), &[]).text() == *name;
            }
            let location = fetch(port, &host, &format!("/{escaped}"), &[]).header("location");
            percent_encoding::percent_decode_str(&location).decode_utf8_lossy() == format!("/{name}/")
                && !location.contains(['\\', '?', '#'])
                && [location, format!("/files/{escaped}")]
                    .iter()
                    .all(|path| fetch(port, &host, path, &[]).text() == *name)
        };
        Vec::from_iter(
            names
                .iter()
                .filter(|name| !is_right(name))
                .map(|name| format!("{server}: {name:?}")),
        )
    };
    let mut wrong = wrong_at("run", port);
    wrong.extend(web_servers.iter().flat_map(|server| wrong_at(server.name, server.port)));
    mirror.stop();
    wrong.extend(
        web_servers
            .iter()
            .flat_map(|server| wrong_at(&format!("{} alone", server.name), server.port)),
    );
    assert_eq!(wrong, [""; 0]);
}

#[test]
fn a_reader_during_200_redeploys_sees_no_error_and_no_stale_etag() {
    let port = free_port();
    let (_network, author, mirror, _) = mirrored(&["--listen", &port.to_string()]);
    let web_servers = WebServer::start_all(&mirror, port);
    author.put(SETTINGS, "ruled", ipld!({ "cleanUrls": true }));
    let deploy = |round: usize| {
        let sites = ["blog", "ruled"].map(|rkey| (rkey, author.page(rkey, &format!("{round:03}"))));
        sites
            .iter()
            .for_each(|(rkey, files)| mirror.awaits(&author, rkey, files));
    };
    deploy(0);
    let (hosts, on_disk) = (
        ["blog", "ruled"].map(|rkey| mirror.host_of(&author, rkey)),
        AtomicUsize::new(0),
    );

    let read = |port: u16, host: &str| {
        let (mut tag, mut held, mut changes) = ("\"none\"".to_owned(), 0, 0);
        while held < 200 {
            let at_least = on_disk.load(SeqCst);
            let answer = fetch(port, host, "/", &[&format!("If-None-Match: {tag}")]);
            assert!(matches!(answer.status, 200 | 304), "{answer:?}");
            if answer.status == 200 {
                (tag, held, changes) = (answer.header("etag"), answer.text().parse().unwrap(), changes + 1);
            }
            assert!(
                held >= at_least,
                "{held} is still held after {at_least} was deployed: {answer:?}"
            );
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
        assert!(changes > 20);
    };
    std::thread::scope(|scope| {
        for port in web_servers.iter().map(|server| server.port).chain([port]) {
            hosts
                .iter()
                .for_each(|host| drop(scope.spawn(move || read(port, host))));
        }
        // If a deploy fails, this ends the readers too.
        let deployed = scope
            .spawn(|| {
                (1..=200).for_each(|round| {
                    deploy(round);
                    on_disk.store(round, SeqCst);
                })
            })
            .join();
        on_disk.store(200, SeqCst);
        deployed.unwrap();
    });
}

#[test]
fn a_change_to_settings_or_types_alone_takes_effect() {
    let port = free_port();
    let (network, author, mirror, _) = mirrored(&["--listen", &port.to_string()]);
    let host = mirror.host_of(&author, "blog");
    let state = || {
        (
            fetch(port, &host, "/deep/link", &[]).status,
            mirror.data.join("rules").join(&host).exists(),
        )
    };
    assert_eq!(state(), (404, false));
    author.put(SETTINGS, "blog", ipld!({ "spaMode": "index.html" }));
    until_eq((200, true), state);
    author.delete(SETTINGS, "blog");
    until_eq((404, false), state);

    author.put_site(
        "blog",
        [author.file_with("index.html", "first", ipld!({ "mimeType": "text/plain" }))],
    );
    until_eq("text/plain; charset=utf-8".to_owned(), || {
        fetch(port, &host, "/", &[]).header("content-type")
    });
    assert_eq!(
        (
            network.pds.count("getBlob"),
            mirror.site(&author, "blog")["version"].as_u64()
        ),
        (1, Some(4))
    );
}

#[test]
fn a_tag_follows_the_content_and_its_encoding() {
    let port = free_port();
    let (_network, author, mirror, _) = mirrored(&["--listen", &port.to_string()]);
    let (host, [a, b]) = (
        mirror.host_of(&author, "blog"),
        ["a", "b"].map(|text| text.repeat(100_000)),
    );
    let rewrite_to = |name: &str| {
        author.publish(
            "blog",
            [
                ("a.txt", &*a),
                ("b.txt", &*b),
                ("_redirects", &format!("/x /{name} 200")),
            ],
        )
    };
    mirror.awaits(&author, "blog", &rewrite_to("a.txt"));
    let [plain, zipped] = [&[][..], &["Accept-Encoding: gzip"]].map(|headers| fetch(port, &host, "/x", headers));
    assert_eq!(
        std::io::read_to_string(flate2::read::GzDecoder::new(&zipped.body[..])).unwrap(),
        plain.text()
    );
    assert_ne!(plain.header("etag"), zipped.header("etag"));

    let statuses = || {
        [&plain, &zipped].map(|held| {
            fetch(
                port,
                &host,
                "/x",
                &[&format!("If-None-Match: \"x\", W/{}", held.header("etag"))],
            )
            .status
        })
    };
    assert_eq!(statuses(), [304, 304]);
    mirror.awaits(&author, "blog", &rewrite_to("b.txt"));
    assert_eq!(statuses(), [200, 200]);
}

#[test]
fn a_link_planted_in_a_site_leads_nowhere() {
    let port = free_port();
    let (_network, author, mirror, _) = mirrored(&["--listen", &port.to_string()]);
    mirror.awaits(&author, "blog", &author.publish("blog", [("docs/a", "a")]));
    std::os::unix::fs::symlink("../../../../mirror.db", mirror.path(&author, "blog").join("docs/db")).unwrap();
    assert_eq!(
        fetch(port, &mirror.host_of(&author, "blog"), "/docs/db", &[]).status,
        404
    );
}

#[test]
fn host_names_outlast_a_rename_and_follow_the_options() {
    let (_network, author, mut mirror, first) = mirrored(&[]);
    let host = mirror.host_of(&author, "blog");
    let label = host.strip_suffix(".localhost").unwrap();
    assert!(label.starts_with("blog-") && !label.contains('.'));
    author.rename("robin.test");
    let notes = author.page("notes", "only named by --host");
    mirror.stop();

    let config =
        "base-domain = 'Sites.Example'\ntargets = ['robin.test/blog']\n[host]\n'Own.Example' = 'robin.test/notes'";
    fs::write(mirror.scratch.path().join("config.toml"), config).unwrap();
    mirror.run(&["sync", "--config=config.toml"]).succeeds();
    mirror.run(&["sync", "robin.test"]).succeeds();
    assert_eq!(
        read_tree(&mirror.data.join(format!("hosts/{label}.sites.example"))),
        Some(first)
    );
    assert_eq!(read_tree(&mirror.data.join("hosts/own.example")), Some(notes));
    assert_eq!(mirror.site(&author, "notes")["hosts"][1], "own.example");
    assert_eq!(fs::read_dir(mirror.data.join("hosts")).unwrap().count(), 3);
    assert!(
        fs::read_link(mirror.data.join("hosts/own.example"))
            .unwrap()
            .is_relative()
    );

    mirror
        .run(&[
            "sync",
            "--host=a.example=robin.test/blog",
            "--host=a.example=robin.test/notes",
        ])
        .fails(2, "two different sites");
    mirror
        .run(&["sync", "--host=../a=robin.test/blog"])
        .fails(2, "not a host name");
    mirror
        .run(&["config", "nginx", "--data-dir=/srv/$uri"])
        .fails(1, "cannot be written");
}

#[test]
fn the_base_domain_lists_and_filters_sites_unless_told_not_to() {
    let port = free_port();
    let (network, author, mut mirror, _) = mirrored(&["--listen", &port.to_string()]);
    let other = network.author("finch");
    other.page("nest", "nest");
    let (blog, nest) = (mirror.host_of(&author, "blog"), mirror.host_of(&other, "nest"));
    let shown = |query: &str| {
        let page = fetch(port, "localhost:81", &format!("/?q={query}"), &[]).text();
        assert!(!page.contains("<b>"));
        [&blog, &nest].map(|host| page.contains(&format!("href=\"//{host}:81/\"")))
    };
    assert_eq!(
        ["", "WREN+blog", &other.did, "%22%3E%3Cb%3E"].map(shown),
        [[true, true], [true, false], [false, true], [false, false]]
    );
    let asked = |domain: &str| {
        fetch(
            port,
            &format!("127.0.0.1:{port}"),
            &format!("/ask?domain={domain}"),
            &[],
        )
        .status
    };
    assert_eq!(
        [&blog, "localhost", "other.localhost", "", "..%2F"].map(asked),
        [200, 200, 404, 404, 404]
    );

    mirror.stop();
    mirror.start(&["--listen", &port.to_string(), "--no-index"]);
    until(|| is_listening(port));
    assert_eq!(
        (shown(""), asked("localhost"), asked(&blog)),
        ([false, false], 200, 200)
    );
}
