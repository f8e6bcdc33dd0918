//! Lists objects, and the versions of one. A listing has ended only when the store says so.

use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::error::Failure;
use super::patience::Patience;
use super::request::{Request, normal_tag};
use super::{Bucket, Result, xml};

/// One entry of a listing.
pub struct Object {
    pub key: String,
    pub size: u64,
    /// Changes when the content does. Empty if the store gives none.
    pub tag: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ObjectPage {
    is_truncated: bool,
    next_continuation_token: Option<String>,
    #[serde(default)]
    contents: Vec<ListedObject>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListedObject {
    key: String,
    size: u64,
    #[serde(default)]
    e_tag: String,
}

/// The first versions of the keys that start with some text.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct VersionPage {
    pub is_truncated: bool,
    #[serde(default, rename = "Version")]
    pub versions: Vec<ListedVersion>,
    #[serde(default, rename = "DeleteMarker")]
    pub markers: Vec<ListedVersion>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct ListedVersion {
    pub key: String,
    pub version_id: String,
}

impl Bucket {
    /// Shows `visit` each object in one folder under the prefix, or with `""` each object under the prefix. After an
    /// error it has seen only some.
    pub async fn list(&self, folder: &str, mut visit: impl FnMut(Object)) -> Result<()> {
        let our_prefix = as_folder(self.path("")?.as_ref());
        let listed_prefix = as_folder(self.path(folder)?.as_ref());

        let mut token: Option<String> = None;
        loop {
            let page = self.object_page(&listed_prefix, token.as_deref()).await;
            let page = page.map_err(Failure::into_error)?;
            for listed in page.contents {
                // Some tools make an empty object to stand for a folder.
                if !listed.key.ends_with('/')
                    && let Some(key) = listed.key.strip_prefix(&our_prefix)
                {
                    visit(Object {
                        key: key.to_owned(),
                        size: listed.size,
                        tag: normal_tag(&listed.e_tag),
                    });
                }
            }
            if !page.is_truncated {
                return Ok(());
            }
            token = page.next_continuation_token;
        }
    }

    async fn object_page(&self, prefix: &str, token: Option<&str>) -> Result<ObjectPage, Failure> {
        let mut request = Request::for_bucket(Method::GET)
            .query("list-type", "2")
            .query("prefix", prefix);
        let mut patience = Patience::BRIEF;
        if let Some(token) = token {
            request = request.query("continuation-token", token);
            patience = Patience::LONG;
        }

        let page: ObjectPage = self.document(&request, "ListBucketResult", patience).await?;
        if !page.answers(prefix, token) {
            return Err(Failure::unlike("the listing that was asked for"));
        }
        Ok(page)
    }

    /// The versions of `whole_key` come first, before those of any longer key that starts with it.
    pub(super) async fn version_page(&self, whole_key: &str) -> Result<VersionPage, Failure> {
        let request = Request::for_bucket(Method::GET)
            .query("versions", "")
            .query("prefix", whole_key);
        self.document(&request, "ListVersionsResult", Patience::BRIEF).await
    }

    /// Sends a request that is safe to repeat, and parses the document that it is answered with.
    pub(super) async fn document<T: DeserializeOwned>(
        &self,
        request: &Request,
        root: &str,
        patience: Patience,
    ) -> Result<T, Failure> {
        let attempt = || async {
            let answer = self.sender.send(request).await?;
            xml::parse(root, &answer.body)
        };
        patience.retry(attempt).await
    }
}

impl ObjectPage {
    /// A gateway that drops the query gets the first page of the whole bucket, again and again.
    fn answers(&self, prefix: &str, token: Option<&str>) -> bool {
        let next_token = self.next_continuation_token.as_deref().unwrap_or_default();
        let leads_on = !next_token.is_empty() && Some(next_token) != token;
        let is_within_prefix = self.contents.iter().all(|listed| listed.key.starts_with(prefix));
        is_within_prefix && (leads_on || !self.is_truncated)
    }
}

fn as_folder(path: &str) -> String {
    if path.is_empty() {
        String::new()
    } else {
        format!("{path}/")
    }
}

#[cfg(test)]
mod tests {
    use super::super::S3Error;
    use super::super::scripted_store::{ScriptedStore, answer, error};

    fn page(content: &str) -> String {
        answer(200, "", &format!("<ListBucketResult>{content}</ListBucketResult>"))
    }

    fn entry(key: &str) -> String {
        format!("<Contents><Key>{key}</Key><Size>1</Size><ETag>&quot;a&quot;</ETag></Contents>")
    }

    #[tokio::test]
    async fn a_listing_follows_its_pages() {
        let more = "<IsTruncated>true</IsTruncated><NextContinuationToken>n=</NextContinuationToken>";
        let store = ScriptedStore::start([
            page(&format!("{}{more}{}", entry("mirror/files/"), entry("mirror/files/a"))),
            error(503, "SlowDown"),
            page(&format!("<IsTruncated>false</IsTruncated>{}", entry("mirror/files/b"))),
        ])
        .await;

        let mut found = Vec::new();
        let note = |object: super::Object| found.push(format!("{} {}", object.key, object.tag));
        store.bucket.list("files", note).await.unwrap();
        assert_eq!(found, ["files/a \"a\"", "files/b \"a\""]);
        assert!(store.requests()[2].contains("prefix=mirror%2Ffiles%2F&continuation-token=n%3D"));
    }

    #[tokio::test]
    async fn whatever_is_not_a_whole_listing_is_an_error() {
        let check = async |wrong: String| {
            let store = ScriptedStore::start(vec![wrong.clone(); 10]).await;
            let listed = store.bucket.list("files", |_| {}).await;
            assert!(matches!(listed, Err(S3Error::Remote(_))), "{wrong}: {listed:?}");
        };
        let wrong_answers = [
            answer(200, "", ""),
            answer(200, "", "<html><IsTruncated>false</IsTruncated></html>"),
            answer(200, "", "<ListBucketResult><IsTruncated>false</IsTruncated>"),
            answer(404, "", ""),
            error(404, "NoSuchKey"),
            error(404, "NoSuchBucket"),
            page(""),
            page("<IsTruncated>true</IsTruncated>"),
            page(&format!("<IsTruncated>false</IsTruncated>{}", entry("other/a"))),
        ];
        futures_util::future::join_all(wrong_answers.map(check)).await;
    }
}
