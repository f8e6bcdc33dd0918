//! wisp.place's form of address, and earlier versions in the browser.

use ipld_core::ipld;

use crate::client::*;
use crate::harness::*;
use crate::network::records::*;
use crate::web_server::WebServer;

fn ports(web_servers: &[WebServer], own: u16) -> Vec<u16> {
    web_servers.iter().map(|server| server.port).chain([own]).collect()
}

#[test]
fn a_link_redirects_to_the_sites_own_host_even_without_an_index() {
    let port = free_port();
    let (_network, author, mirror, _) = mirrored(&["--listen", &port.to_string(), "--no-index"]);
    let (web_servers, host) = (WebServer::start_all(&mirror, port), mirror.host_of(&author, "blog"));
    for port in ports(&web_servers, port) {
        let follow = |path: &str| {
            Some(fetch(port, "localhost:81", path, &[]))
                .map(|it| (it.status, it.header("location")))
                .unwrap()
        };
        for account in ["wren.test", "@Wren.Test", &author.did, &author.did.replace(':', "%3A")] {
            assert_eq!(
                follow(&format!("/{account}/blog/a%20b/?x=1&x=2")),
                (302, format!("//{host}:81/a%20b/?x=1&x=2"))
            );
        }
        assert_eq!(follow("/wren.test/blog"), (302, format!("//{host}:81/")));
        assert_eq!(
            follow("/wren.test/blog/index.html/"),
            (302, format!("//{host}:81/index.html"))
        );
        for unknown in [
            "/",
            "/wren.test",
            "/wren.test/Blog/",
            "/finch.test/blog/",
            "/_versions/wren.test/blog",
        ] {
            assert_eq!(follow(unknown).0, 404, "{unknown}");
        }
    }
    mirror.run(&["block", "wren.test"]).succeeds();
    until_eq(404, || fetch(port, "localhost", "/wren.test/blog/", &[]).status);
}

#[test]
fn served_in_place_a_site_is_rewritten_and_reaches_no_further_than_its_prefix() {
    let port = free_port();
    let (_network, author, mirror, _) = mirrored(&["--listen", &port.to_string(), "--serve-paths"]);
    let headers = ["Service-Worker-Allowed", "X-Fine"].map(|name| ipld!({ "name": name, "value": "/" }));
    author.put(SETTINGS, "blog", ipld!({ "headers": headers.to_vec() }));
    let page = |prefix: &str| format!("<img src=\"{prefix}/é.png\">").repeat(5000);
    let content = [
        ("index.html", page("")),
        ("docs/index.html", "docs".into()),
        ("sw.js", page("")),
        ("_redirects", "/old /docs/\n/out https://example.com/".into()),
    ];
    mirror.awaits(&author, "blog", &author.publish("blog", content));
    let get = |path: &str, headers: &[&str]| fetch(port, "192.0.2.1", &format!("/wren.test/blog{path}"), headers);

    let zipped = get("/", &["Accept-Encoding: gzip"]);
    assert!(
        std::io::read_to_string(flate2::read::GzDecoder::new(&zipped.body[..])).unwrap() == page("/wren.test/blog")
    );
    assert_eq!(
        get("/", &[&format!("If-None-Match: {}", zipped.header("etag"))]).status,
        304
    );
    assert!(get("/", &["Range: bytes=0-9"]).text() == page("/wren.test/blog"));
    let script = get("/sw.js", &["Range: bytes=0-10"]);
    assert_eq!(
        [
            script.text(),
            script.header("x-fine"),
            script.header("service-worker-allowed")
        ],
        ["<img src=\"/", "/", ""]
    );
    assert_eq!(
        ["?a", "/docs?a", "/old", "/out"].map(|path| get(path, &[]).header("location")),
        [
            "/wren.test/blog/?a",
            "/wren.test/blog/docs/?a",
            "/wren.test/blog/docs/",
            "https://example.com/"
        ]
    );
    assert_eq!(
        ["%2Fsw.js", "/../blog/sw.js", "/%2e%2e/x"].map(|path| get(path, &[]).status),
        [404, 400, 400]
    );
}

#[test]
fn each_version_is_served_with_its_own_rules_and_never_once_it_is_hidden() {
    let port = free_port();
    let (network, author, mut mirror, _) =
        mirrored(&["--listen", &port.to_string(), "--serve-history", "--keep-versions=5"]);
    let (web_servers, finch, long) = (
        WebServer::start_all(&mirror, port),
        network.author("finch"),
        "0123456789".repeat(20_000),
    );
    finch.put_subfs("theme", [finch.file("theme.css", "red")]);
    author.put(SETTINGS, "blog", ipld!({ "directoryListing": true }));
    let zipped = author.file_with("long.txt", gzip(long.as_bytes()), ipld!({ "encoding": "gzip" }));
    author.put_site(
        "blog",
        [
            directory("d", [zipped]),
            author.file("_redirects", "/old /d/"),
            finch.splice("theme"),
        ],
    );
    until_eq(vec![1, 2], || mirror.versions("wren.test/blog"));
    author.commit(vec![
        (format!("{SETTINGS}/blog"), None),
        (
            format!("{FS}/blog"),
            Some(tree_record([author.file("index.html", "third")])),
        ),
    ]);
    until_eq(vec![1, 2, 3], || mirror.versions("wren.test/blog"));
    let [first, second] = [0, 1].map(|index| {
        mirror.history("wren.test/blog")["versions"][index]["host"]
            .as_str()
            .unwrap()
            .to_owned()
    });

    for port in ports(&web_servers, port) {
        let home = fetch(port, &first, "/", &[]);
        assert_eq!([home.text(), home.header("x-robots-tag")], ["first", "noindex"]);
        assert_eq!(fetch(port, &second, "/old", &[]).header("location"), "/d/");
        assert_says(&fetch(port, &second, "/d/", &[]).text(), "long.txt");
        assert!(fetch(port, &second, "/d/long.txt", &[]).text() == long);
        assert_eq!(
            fetch(port, &second, "/d/long.txt", &["Range: bytes=100003-100005"]).text(),
            "345"
        );
        assert_eq!(fetch(port, &first.replace("-v1-", "-v9-"), "/", &[]).status, 404);
    }
    let list = format!("/_versions/{}/blog", author.did);
    assert_says(&fetch(port, "localhost", "/", &[]).text(), &list);
    assert_says(&fetch(port, "localhost", &list, &[]).text(), &format!("//{second}/"));
    assert_eq!(
        fetch(port, "localhost", &format!("/ask?domain={first}"), &[]).status,
        200
    );

    let statuses = || ["/theme.css", "/d/long.txt"].map(|path| fetch(port, &second, path, &[]).status);
    assert_eq!(statuses(), [200, 200]);
    mirror.run(&["block", "finch.test"]).succeeds();
    assert_eq!(statuses(), [404, 200]);
    mirror.run(&["block", "wren.test/blog"]).succeeds();
    assert_eq!(statuses(), [404, 404]);
    mirror.run(&["unblock", "wren.test/blog"]).succeeds();
    mirror.stop();
    mirror.start(&["--listen", &port.to_string()]);
    until(|| is_listening(port));
    assert_eq!(statuses(), [404, 404]);

    mirror.stop();
    mirror.start(&["--listen", &port.to_string(), "--serve-history"]);
    until(|| is_listening(port) && statuses() == [404, 200]);
    author.delete(FS, "blog");
    until(|| mirror.site(&author, "blog").is_null());
    mirror.awaits(&author, "blog", &author.page("blog", "the name is used again"));
    assert!(mirror.versions("wren.test/blog").contains(&2));
    assert_eq!(statuses(), [404, 404]);
}
