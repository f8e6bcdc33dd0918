//! A PDS, with the reference server's habits: 400 for every error, and no blob without a record.

use serde_json::json;

use super::repo::car;
use super::{Call, Reply, World};

pub fn answer(world: &mut World, call: &Call) -> Reply {
    if call.path == "/.well-known/did.json" {
        let account = world.accounts.get(&format!("did:web:localhost%3A{}", call.port));
        return account.map_or(Reply::new(404, ""), |account| Reply::json(200, &account.document()));
    }
    if call.method() == "subscribeRepos" {
        world.host_streams.entry(call.port).or_default();
        return Reply::new(101, "");
    }
    let Some(account) = world.accounts.get(call.param("did")) else {
        return Reply::error(400, "RepoNotFound");
    };
    // A host that an account has left calls it deactivated.
    let status = if account.port == call.port {
        account.status
    } else {
        Some("deactivated")
    };
    match status {
        None => {}
        Some("deleted") => return Reply::error(400, "RepoNotFound"),
        Some(_) if call.method() == "getRepoStatus" => {
            return Reply::json(200, &json!({ "did": account.did, "active": false, "status": status }));
        }
        Some("takendown") => return Reply::error(400, "RepoTakendown"),
        Some("suspended") => return Reply::error(400, "RepoSuspended"),
        Some(_) => return Reply::error(400, "RepoDeactivated"),
    }
    let repo = &account.repo;
    match call.method() {
        "getRepoStatus" => Reply::json(200, &json!({ "did": account.did, "active": true, "rev": repo.rev })),
        "getLatestCommit" => Reply::json(200, &json!({ "cid": repo.commit.to_string(), "rev": repo.rev })),
        "getRecord" => {
            let key = format!("{}/{}", call.param("collection"), call.param("rkey"));
            Reply::new(
                200,
                repo.slice(repo.path(&key).into_iter().chain(repo.records.get(&key).copied())),
            )
        }
        "getBlocks" => {
            let found = call
                .params("cids")
                .into_iter()
                .map(|cid| repo.blocks.get_key_value(&cid.parse().unwrap()));
            found
                .collect::<Option<Vec<_>>>()
                .map_or(Reply::error(400, "BlockNotFound"), |found| {
                    Reply::new(200, car(None, found))
                })
        }
        "getRepo" => Reply::new(200, car(Some(repo.commit), &repo.blocks)),
        "getBlob" => match account.blob(&call.param("cid").parse().unwrap()) {
            Some(blob) => Reply::new(200, blob),
            None => Reply::json(400, &json!({ "error": "InvalidRequest", "message": "Blob not found" })),
        },
        _ => Reply::error(501, "MethodNotImplemented"),
    }
}
