//! Sends one signed request, and reads its answer within bounds.

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::{HeaderMap, Method};
use object_store::aws::{AwsAuthorizer, AwsCredential};
use object_store::client::{HttpClient, HttpRequestBody, HttpResponse, HttpResponseBody};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::error::Failure;
use super::patience::timed;

/// A signature is over the URL with all but these characters escaped.
const ESCAPED_IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED_IN_QUERY.remove(b'/');
/// A page of a listing has 1,000 keys of up to 1,024 bytes.
const MAX_DOCUMENT_SIZE: usize = 8 << 20;
/// The size that the timeout for a document allows for.
const USUAL_DOCUMENT_SIZE: u64 = 512 << 10;

#[derive(Clone)]
pub struct Request {
    method: Method,
    /// What follows the bucket's name in the URL.
    path_and_query: String,
    headers: Vec<(&'static str, String)>,
    body: Bytes,
}

impl Request {
    pub fn for_bucket(method: Method) -> Self {
        Self {
            method,
            path_and_query: String::new(),
            headers: Vec::new(),
            body: Bytes::new(),
        }
    }

    /// `whole_key` includes the prefix.
    pub fn for_object(method: Method, whole_key: &str) -> Self {
        Self {
            path_and_query: format!("/{}", utf8_percent_encode(whole_key, ESCAPED_IN_PATH)),
            ..Self::for_bucket(method)
        }
    }

    pub fn query(mut self, name: &str, value: &str) -> Self {
        let separator = if self.path_and_query.contains('?') { '&' } else { '?' };
        let value = utf8_percent_encode(value, ESCAPED_IN_QUERY);
        self.path_and_query += &format!("{separator}{name}={value}");
        self
    }

    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn body(mut self, body: Bytes) -> Self {
        let length = body.len().to_string();
        self.body = body;
        self.header("content-length", length)
    }
}

/// A successful answer that has been read to its end.
pub struct Answer {
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// Signs and sends the requests for one bucket.
pub struct Sender {
    pub http: HttpClient,
    /// The server's URL, with the bucket's name at its end.
    pub bucket_address: String,
    pub region: String,
    pub credential: AwsCredential,
}

impl Sender {
    /// Returns a successful answer as soon as its headers have come.
    pub async fn start(&self, request: &Request) -> Result<HttpResponse, Failure> {
        let mut builder = http::Request::builder()
            .method(request.method.clone())
            .uri(format!("{}{}", self.bucket_address, request.path_and_query));
        for (name, value) in &request.headers {
            builder = builder.header(*name, value);
        }
        let built = builder.body(HttpRequestBody::from(request.body.clone()));
        let mut signed = built.map_err(|error| Failure::of_transport(&error))?;
        AwsAuthorizer::new(&self.credential, "s3", &self.region)
            .try_authorize(&mut signed, None)
            .map_err(|error| Failure::of_transport(&error))?;

        let exchange = async {
            let sent = self.http.execute(signed).await;
            let response = sent.map_err(|error| Failure::of_transport(&error))?;
            let status = response.status();
            if status.is_success() {
                return Ok(response);
            }
            let body = read_document(response.into_body()).await?;
            Err(Failure::of_answer(status, &String::from_utf8_lossy(&body)))
        };
        timed(request.body.len() as u64, exchange).await
    }

    /// For a request whose answer is a document of the store's, or is empty.
    pub async fn send(&self, request: &Request) -> Result<Answer, Failure> {
        let (parts, body) = self.start(request).await?.into_parts();
        Ok(Answer {
            headers: parts.headers,
            body: timed(USUAL_DOCUMENT_SIZE, read_document(body)).await?,
        })
    }
}

async fn read_document(body: HttpResponseBody) -> Result<Vec<u8>, Failure> {
    let mut pieces = body.bytes_stream().map_err(|error| Failure::of_transport(&error));
    let mut document = Vec::new();
    while let Some(piece) = pieces.try_next().await? {
        if document.len() + piece.len() > MAX_DOCUMENT_SIZE {
            return Err(Failure::unanswered("its answer is too long"));
        }
        document.extend_from_slice(&piece);
    }
    Ok(document)
}

pub fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// The tag of the object that an answer is about. It is empty if the store gives none.
pub fn tag_in(headers: &HeaderMap) -> String {
    normal_tag(header_text(headers, "etag").unwrap_or_default())
}

/// Gives a tag one spelling. Some listings leave out its quotes, and a gateway may mark it as weak.
pub fn normal_tag(text: &str) -> String {
    match text.trim_start_matches("W/").trim_matches('"') {
        "" => String::new(),
        bare => format!("\"{bare}\""),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_has_one_spelling() {
        for (text, expected) in [("\"a\"", "\"a\""), ("a", "\"a\""), ("W/\"a\"", "\"a\""), ("", "")] {
            assert_eq!(normal_tag(text), expected);
        }
    }

    #[test]
    fn a_key_and_a_value_are_escaped() {
        let request = Request::for_object(Method::GET, "a b/did:plc?")
            .query("versionId", "1/+=")
            .query("empty", "");
        assert_eq!(
            request.path_and_query,
            "/a%20b/did%3Aplc%3F?versionId=1%2F%2B%3D&empty="
        );
    }
}
