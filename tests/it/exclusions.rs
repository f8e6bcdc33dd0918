//! `--exclude`.

use crate::harness::*;
use crate::network::Network;

#[test]
fn an_excluded_site_is_not_downloaded_or_served_unless_it_is_named() {
    let network = Network::start();
    let (wren, finch, mirror) = (network.author("wren"), network.author("finch"), Mirror::new(&network));
    let sites = [(&wren, "blog"), (&wren, "pr-1"), (&finch, "nest")];
    sites.iter().for_each(|(author, rkey)| drop(author.page(rkey, rkey)));
    let served = |arguments: &[&str]| {
        mirror.run(&[&["sync"], arguments].concat()).succeeds();
        sites.map(|(author, rkey)| mirror.path(author, rkey).exists())
    };
    assert_eq!(
        served(&["--exclude=*/pr-*", "--exclude=@Finch.*"]),
        [true, false, false]
    );
    assert_eq!(network.pds.count("getBlob"), 1);
    mirror.awaits_error(&wren, "pr-1", "--exclude */pr-*");
    assert_eq!(served(&["--exclude", &wren.did]), [false, false, true]);
    assert_eq!(
        served(&["--exclude=wren.test", "wren.test", "wren.test/pr-1"]),
        [false, true, true]
    );
    assert_eq!(served(&[]), [true; 3]);
    mirror.run(&["sync", "--exclude=a/b/c"]).fails(2, "*/pr-*");
}
