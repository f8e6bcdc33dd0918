//! Tests the whole of `_redirects`: a file's text and a request go in, and the outcome comes out.

use proptest::prelude::*;

use super::*;
use crate::atproto::fixtures::seeded;

/// Describes what the rules do with a request: a status and where it leads, another action, or "none".
fn outcome(rules: &[u8], url: &str, headers: &[(&'static str, &str)]) -> String {
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    let headers = headers
        .iter()
        .map(|(name, value)| (name.parse().unwrap(), value.as_bytes().try_into().unwrap()))
        .collect();
    let request = RuleInput {
        path,
        query,
        headers: &headers,
    };

    let redirects = Redirects::read(rules).unwrap();
    let Some(found) = redirects.find(&request, &mut BTreeSet::new()) else {
        return "none".into();
    };
    match found.action {
        Action::Redirect { status, location } => format!("{status} {location}"),
        Action::Rewrite { status, path } => format!("{status} {path}"),
        other => format!("{other:?}"),
    }
}

#[test]
fn sources_targets_and_queries() {
    for (rule, url, expected) in [
        ("/a /b", "/a", "301 /b"),
        ("/a /b", "/a/", "301 /b"),
        ("/a /b", "/A", "none"),
        ("/a /b", "/ab", "none"),
        ("/a/ /b", "/a", "none"),
        ("/a/ /b", "/a/", "301 /b"),
        ("/ /b 302", "/", "302 /b"),
        ("/ /b", "/a", "none"),
        ("/a/* /b/:splat", "/a", "none"),
        ("/a/* /b/:splat", "/a/", "301 /b/"),
        ("/a/* /b/:splat 308", "/a/x y/é?", "308 /b/x%20y/%C3%A9"),
        ("/img-* /:splat", "/img-1/2", "301 /1/2"),
        ("* /index.html 200", "/any/thing?x=1", "200 /index.html"),
        (
            "/:year/post-:id.html /:id/:year/:id",
            "/2026/post-7.html",
            "301 /7/2026/:id",
        ),
        ("/:id/:idx /:idx-:id", "/1/2", "301 /2-1"),
        ("/:a/:b /to/:a/:b", "/:b/x", "301 /to/%3Ab/x"),
        ("/blog /blog/", "/blog", "301 /blog/"),
        ("/blog /blog/", "/blog/", "none"),
        ("/p/:id /x", "/p/", "none"),
        ("/my%20page /é", "/my page", "301 /%C3%A9"),
        ("/s id=:id /p/:id", "/s?id=a/b&z=1&z=2", "301 /p/a%2Fb?id=a/b&z=1&z=2"),
        ("/s id=:id /p/:id", "/s?other=1", "none"),
        ("/s?kind=old /new?fixed=1", "/s?kind=old&x=1", "301 /new?fixed=1"),
        ("/s?kind=old /new", "/s?kind=new", "none"),
        ("/s a=:a b=:b /:a/:b?", "/s?a=&b=evil.example", "301 /evil.example?"),
        ("/go* /:splat", "/go/evil.example", "301 /evil.example"),
        (
            "/a https://b.example:8/x#top 307 # why",
            "/a?q=1",
            "307 https://b.example:8/x?q=1#top",
        ),
        ("/a gone.html#x 410", "/a", "410 /gone.html"),
        ("/a https://b.example/ 200", "/a", "Refuse"),
        ("/a //b.example/ 200", "/a", "Refuse"),
        ("/a /b 418\n/a /c", "/a", "Ignore"),
        ("/a /b Role=admin\n/a /c", "/a", "301 /c"),
    ] {
        assert_eq!(outcome(rule.as_bytes(), url, &[]), expected, "{rule} for {url}");
    }
}

#[test]
fn conditions() {
    for (condition, headers, holds) in [
        ("Country=de,FR", &[("x-country", "fr")][..], true),
        ("Country=de", &[("cf-ipcountry", "US"), ("x-country", "DE")], false),
        ("Language=de", &[("accept-language", "en, DE-at;q=0.1")], true),
        ("Language=de", &[("accept-language", "den")], false),
        ("Language=de Country=de", &[("accept-language", "de")], false),
        ("Cookie=Beta", &[("cookie", "a=é; beta=")], true),
        ("Cookie=beta", &[("cookie", "a=beta")], false),
        (
            "Accept=text/markdown",
            &[("accept", "text/html, text/markdown;q=0.5")],
            true,
        ),
        ("Accept=text/markdown", &[("accept", "*/*, text/markdown; q=0")], false),
    ] {
        let rule = format!("/a /b {condition}");
        let has_matched = outcome(rule.as_bytes(), "/a", headers) != "none";
        assert_eq!(has_matched, holds, "{condition} {headers:?}");
    }
}

#[test]
fn a_file_works_however_it_was_saved() {
    let windows = "\u{feff}/é\t\t/b\u{a0}302!  \r\n# note\r\n";
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let utf16_without_mark = &utf16[2..];
    let latin1_comment = b"# caf\xe9\r/%C3%A9 /b 302";

    for file in [windows.as_bytes(), &utf16, utf16_without_mark, latin1_comment] {
        assert_eq!(outcome(file, "/é", &[]), "302 /b");
        assert_eq!(Redirects::read(file).unwrap().warnings, [""; 0]);
    }
}

#[test]
fn a_bad_line_is_named_and_the_next_one_works() {
    let long = format!("/a /{}", "b".repeat(9000));
    for (line, fault) in [
        (&b"/a"[..], "no target"),
        (b"/a 301", "no target"),
        (b"a /b", "does not start with /"),
        (b"/*/a /b", "only once"),
        (b"/:a* /b", "shares a segment"),
        (b"/:a-:b /b", "more than one placeholder"),
        (b"/a /b 30l", "\"30l\" is neither"),
        (b"/a /b Contry=de", "known condition"),
        (b"/a /caf\xe9", "UTF-8"),
        (long.as_bytes(), "8192 bytes"),
    ] {
        let file = [b"\n", line, b"\n/a /good"].concat();
        let warning = Redirects::read(&file[..]).unwrap().warnings.concat();
        assert!(
            warning.starts_with("_redirects line 2 is skipped") && warning.contains(fault),
            "{warning}"
        );
        assert_eq!(outcome(&file, "/a", &[]), "301 /good");
    }
}

#[test]
fn limits_are_reported() {
    let warnings = |file: String| Redirects::read(file.as_bytes()).unwrap().warnings;
    assert!(warnings("/a /b\n".repeat(1001))[0].contains("line 1001 and later"));
    assert!(warnings("#".repeat(1_000_001))[0].contains("is ignored"));
    assert_eq!(
        warnings("bad\n".repeat(500)).last().unwrap(),
        "_redirects has 490 more lines with a fault"
    );
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_location_is_always_a_valid_header_and_a_local_rule_stays_local(
        source in "/[a/:é*]{0,5}",
        target in "/(a|:a|:q|:splat|é|\\\\)(/|a|:a|:q|:splat|\\?|#){0,3}",
        path in "/[a/é\\\\ ]{0,5}",
        value in "(/|%0A|%5C|a){0,3}",
    ) {
        let rule = format!("{source} q=:q {target}");
        let url = format!("{path}?q={value}");
        let found = outcome(rule.as_bytes(), &url, &[]);

        if let Some(location) = found.strip_prefix("301 ") {
            prop_assert!(location.bytes().all(|byte| byte.is_ascii_graphic()));
            let base = url::Url::parse("https://site.example/").unwrap();
            prop_assert_eq!(base.join(location).unwrap().origin(), base.origin());
        }
    }
}
