use super::*;
use crate::data::store::sql::scratch_database;

const ANN: &str = "did:web:ann.test";
const BOB: &str = "did:web:bob.test";

/// One site of Ann's in each state that a reason can tell apart.
const STATES: &str = "
    INSERT INTO retention (keep_versions, keep_deleted, was_named) VALUES (1, 0, 0);
    INSERT INTO accounts (did) VALUES ('did:web:ann.test');
    INSERT INTO sites (did, rkey, needs_build, due_at, running, waiting, attempts, error, deleted_at, pinned, followed)
    SELECT 'did:web:ann.test', * FROM (VALUES
        ('live',       0, NULL, 0, 0, 0, NULL,   NULL, 0, 1),
        ('failing',    1, 9000, 0, 0, 3, 'down', NULL, 0, 1),
        ('running',    1, NULL, 1, 0, 0, NULL,   NULL, 0, 1),
        ('waiting',    1, NULL, 0, 1, 0, NULL,   NULL, 0, 1),
        ('deleted',    0, NULL, 0, 0, 0, NULL,   5,    0, 1),
        ('pinned',     0, NULL, 0, 0, 0, NULL,   5,    1, 1),
        ('unfollowed', 0, NULL, 0, 0, 0, NULL,   NULL, 0, 0))";

/// Bob's sites draw on Ann in each way that a choice of sites can tell apart.
const CONNECTIONS: &str = "
    INSERT INTO retention (keep_versions, keep_deleted, was_named) VALUES (1, 0, 0);
    INSERT INTO accounts (did) VALUES ('did:web:ann.test'), ('did:web:bob.test');
    INSERT INTO sites (id, did, rkey) VALUES
        (1, 'did:web:ann.test', 'blog'), (2, 'did:web:ann.test', 'shop'), (3, 'did:web:bob.test', 'includes'),
        (4, 'did:web:bob.test', 'included-once'), (5, 'did:web:bob.test', 'imported'), (6, 'did:web:bob.test', 'apart');
    INSERT INTO site_subfs (site_id, did, rkey) VALUES (3, 'did:web:ann.test', 'theme');
    INSERT INTO versions (id, site_id, number, published_at, files, size, imported)
        VALUES (40, 4, 1, 0, 0, 0, 0), (50, 5, 1, 0, 0, 0, 1);
    INSERT INTO version_accounts (version_id, did) VALUES (40, 'did:web:ann.test'), (50, 'did:web:ann.test');
    UPDATE sites SET version_id = 50 WHERE id = 5";

/// Lists the sites that are due afterwards. `+` marks one that needs a build, `!` one that has kept its failures,
/// and `?` one that still waits.
async fn queued(rows: &'static str, sites: Sites<'_>, reason: Reason) -> String {
    let mut database = scratch_database().await;
    query(Sql::joined(&[rows])).execute(&mut database).await.unwrap();
    statement(sites, reason).execute(&mut database).await.unwrap();
    let due = "SELECT coalesce(group_concat(rkey || iif(needs_build, '+', '')
        || iif(attempts > 0 OR error IS NOT NULL, '!', '') || iif(waiting, '?', ''), ' ' ORDER BY id), '')
        FROM sites WHERE due_at = 0";
    let due = crate::data::store::sql::query_scalar(Sql::joined(&[due]));
    due.fetch_one(&mut database).await.unwrap()
}

#[tokio::test]
async fn each_reason_queues_the_sites_that_it_bears_on() {
    #[rustfmt::skip]
    let table = [
        (Reason::RecordsChanged,    "live+ failing+ running+ waiting+? deleted+ pinned+ unfollowed+"),
        (Reason::VisibilityChanged, "live+ failing+ running+ waiting+? pinned+ unfollowed+"),
        (Reason::StartOver,         "live+ failing+ running+ waiting+? deleted pinned unfollowed+"),
        (Reason::OperatorDecided,   "live failing+ running+ waiting+? deleted pinned unfollowed"),
        (Reason::Reindexed,         "live+ failing+! running+ waiting+? deleted pinned unfollowed"),
        (Reason::PdsAnswered,       "live+ waiting+? deleted+ pinned+"),
        (Reason::WaitIsOver,        "waiting+"),
        (Reason::BackoffIsOver,     "failing+!"),
        (Reason::OptionsChanged,    "failing+! waiting+?"),
        (Reason::DiskDiffers,       "live failing+! waiting+? deleted pinned unfollowed"),
    ];
    for (reason, expected) in table {
        assert_eq!(queued(STATES, Sites::All, reason).await, expected, "{reason:?}");
    }
}

#[tokio::test]
async fn each_choice_finds_its_sites() {
    let ann: Did = ANN.parse().unwrap();
    let bob: Did = BOB.parse().unwrap();
    let shop: [Rkey; 1] = ["shop".parse().unwrap()];
    let theme: [Rkey; 1] = ["theme".parse().unwrap()];
    #[rustfmt::skip]
    let table = [
        (Sites::Ids(&[SiteId(2), SiteId(6)]), "shop+ apart+"),
        (Sites::Ids(&[]), ""),
        (Sites::Named(&ann, &shop[0]), "shop+"),
        (Sites::Named(&bob, &shop[0]), ""),
        (Sites::Using(&ann), "blog+ shop+ includes+"),
        (Sites::UsingRecords { did: &ann, sites: &shop, subfs: &shop }, "shop+"),
        (Sites::UsingRecords { did: &ann, sites: &theme, subfs: &theme }, "includes+"),
        (Sites::DrawingOn(&ann), "blog+ shop+ includes+ included-once+ imported+"),
        (Sites::ImportedFrom(&ann), "imported+"),
    ];
    for (sites, expected) in table {
        assert_eq!(queued(CONNECTIONS, sites, Reason::RecordsChanged).await, expected);
    }
}
