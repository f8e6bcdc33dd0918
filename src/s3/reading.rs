//! Reads an object. If the answer is cut short, it asks for the rest as a range.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, Method, StatusCode};

use super::error::Failure;
use super::patience::{Patience, timed};
use super::request::{Request, Sender, header_text, tag_in};
use super::{Bucket, Result, S3Error};

/// An object's bytes, with the tag that they had in the store.
pub struct Tagged {
    pub bytes: Bytes,
    pub tag: String,
}

impl Bucket {
    /// Reads an object, or a range of one. More than `max_size` bytes count as damage, and are not read.
    ///
    /// It gives up within a second if the store keeps failing, since a visitor may be waiting.
    pub async fn get(&self, key: &str, range: Option<Range<u64>>, max_size: u64) -> Result<Bytes> {
        let request = Request::for_object(Method::GET, self.path(key)?.as_ref());
        let opened = self.open(key, request, range, Patience::BRIEF).await;
        let download = opened.map_err(|failure| failure.into_error_of_read(key))?;
        download.read_to_end(max_size).await
    }

    /// Like [`Self::get`], but returns `None` if the object still has `known_tag`. That tag may be empty.
    pub async fn get_if_changed(&self, key: &str, known_tag: &str, max_size: u64) -> Result<Option<Tagged>> {
        let mut request = Request::for_object(Method::GET, self.path(key)?.as_ref());
        if !known_tag.is_empty() {
            request = request.header("if-none-match", known_tag);
        }

        let download = match self.open(key, request, None, Patience::BRIEF).await {
            Ok(download) => download,
            Err(failure) if failure.status == Some(StatusCode::NOT_MODIFIED) && !known_tag.is_empty() => {
                return Ok(None);
            }
            Err(failure) => return Err(failure.into_error_of_read(key)),
        };
        let tag = download.tag.clone();
        let bytes = download.read_to_end(max_size).await?;
        Ok(Some(Tagged { bytes, tag }))
    }

    /// Starts to read an object that may be too large for memory. It rides out some seconds of failures.
    pub async fn download(&self, key: &str) -> Result<Download> {
        let request = Request::for_object(Method::GET, self.path(key)?.as_ref());
        let opened = self.open(key, request, None, Patience::LONG).await;
        opened.map_err(|failure| failure.into_error_of_read(key))
    }

    async fn open(
        &self,
        key: &str,
        request: Request,
        range: Option<Range<u64>>,
        patience: Patience,
    ) -> Result<Download, Failure> {
        let body = patience
            .retry(|| Body::open(&self.sender, &request, range.clone()))
            .await?;
        Ok(Download {
            key: key.to_owned(),
            size: body.object_size,
            tag: body.tag.clone(),
            sender: self.sender.clone(),
            request,
            patience,
            body,
        })
    }
}

/// An object that is being read piece by piece.
pub struct Download {
    key: String,
    pub size: u64,
    pub tag: String,
    sender: Arc<Sender>,
    /// The request without its range.
    request: Request,
    patience: Patience,
    body: Body,
}

impl Download {
    /// `None` at the object's end. If the object is replaced before the rest is asked for, that is a conflict.
    pub async fn next_piece(&mut self) -> Result<Option<Bytes>> {
        let mut attempts = None;
        loop {
            let mut failure = match self.body.next_piece().await {
                Ok(piece) => return Ok(piece),
                Err(failure) => failure,
            };

            // The time counts from the first failure, so that a stall of any length gets another attempt.
            let attempts = attempts.get_or_insert_with(|| self.patience.start());
            let rest = loop {
                let paused = attempts.pause_after(failure).await;
                paused.map_err(|failure| failure.into_error_of_read(&self.key))?;
                match Body::open(&self.sender, &self.request, Some(self.body.left.clone())).await {
                    Ok(rest) => break rest,
                    Err(next_failure) => failure = next_failure,
                }
            };
            if rest.tag != self.tag || rest.object_size != self.size {
                return Err(S3Error::Conflict(self.key.clone()));
            }
            self.body = rest;
        }
    }

    /// The buffer has no spare capacity, since the cache counts only a buffer's length.
    async fn read_to_end(mut self, max_size: u64) -> Result<Bytes> {
        let size = self.body.left.end - self.body.left.start;
        if size > max_size {
            return Err(S3Error::Damaged(self.key));
        }

        let read = async {
            let mut whole = Vec::with_capacity(size as usize);
            while let Some(piece) = self.next_piece().await? {
                whole.extend_from_slice(&piece);
            }
            Ok(whole.into())
        };
        // Each piece has a timeout of its own, but a trickle of them must end too.
        let in_time = timed(size, async { Ok(read.await) }).await;
        in_time.map_err(Failure::into_error)?
    }
}

/// The body of one answer.
struct Body {
    tag: String,
    object_size: u64,
    /// The bytes of the object that are still to come.
    left: Range<u64>,
    pieces: BoxStream<'static, Result<Bytes, Failure>>,
}

impl Body {
    async fn open(sender: &Sender, request: &Request, range: Option<Range<u64>>) -> Result<Self, Failure> {
        let mut request = request.clone();
        if let Some(range) = &range {
            let last = range.end.saturating_sub(1);
            request = request.header("range", format!("bytes={}-{last}", range.start));
        }

        let (parts, body) = sender.start(&request).await?.into_parts();
        let Some(extent) = Extent::of(&parts.headers, range) else {
            return Err(Failure::unlike("the bytes that were asked for"));
        };
        let pieces = body.bytes_stream().map_err(|error| Failure::of_transport(&error));
        Ok(Self {
            tag: tag_in(&parts.headers),
            object_size: extent.object_size,
            left: extent.range,
            pieces: pieces.boxed(),
        })
    }

    async fn next_piece(&mut self) -> Result<Option<Bytes>, Failure> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let Some(piece) = timed(0, self.pieces.try_next()).await? else {
            return Err(Failure::unanswered("its answer was cut short"));
        };
        let length = (piece.len() as u64).min(self.left.end - self.left.start);
        self.left.start += length;
        Ok(Some(piece.slice(..length as usize)))
    }
}

/// Which bytes of an object an answer holds.
#[derive(Debug, PartialEq, Eq)]
struct Extent {
    range: Range<u64>,
    object_size: u64,
}

impl Extent {
    /// `None` unless the answer holds what was `asked` for, as far as the object reaches.
    fn of(headers: &HeaderMap, asked: Option<Range<u64>>) -> Option<Self> {
        let found = match header_text(headers, "content-range") {
            Some(text) => Self::parse(text)?,
            None => {
                let object_size = header_text(headers, "content-length")?.parse().ok()?;
                Self {
                    range: 0..object_size,
                    object_size,
                }
            }
        };

        let asked = asked.unwrap_or(0..u64::MAX);
        let expected = asked.start..asked.end.min(found.object_size);
        let is_as_asked = found.range == expected && expected.start <= expected.end;
        is_as_asked.then_some(found)
    }

    /// Parses `bytes FIRST-LAST/SIZE`.
    fn parse(content_range: &str) -> Option<Self> {
        let (range, size) = content_range.strip_prefix("bytes ")?.split_once('/')?;
        let (first, last) = range.split_once('-')?;
        let end = last.parse::<u64>().ok()?.checked_add(1)?;
        Some(Self {
            range: first.parse().ok()?..end,
            object_size: size.parse().ok()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::scripted_store::{ScriptedStore, answer, error, object};
    use super::*;

    const FIRST_HALF: &str = "HTTP/1.1 200 OK\r\netag: \"a\"\r\ncontent-length: 10\r\n\r\n01234";

    fn second_half(tag: &str) -> String {
        answer(
            206,
            &format!("etag: \"{tag}\"\r\ncontent-range: bytes 5-9/10\r\n"),
            "56789",
        )
    }

    #[tokio::test]
    async fn a_download_goes_on_where_it_was_cut_even_after_a_second_of_refusals() {
        let mut script = vec![answer(404, "", ""), FIRST_HALF.into()];
        script.extend(vec![error(503, "SlowDown"); 3]);
        script.extend([answer(429, "", ""), answer(502, "", ""), second_half("a")]);
        let store = ScriptedStore::start(script).await;

        let download = store.bucket.download("file").await.unwrap();
        assert_eq!(download.read_to_end(10).await.unwrap(), "0123456789");
        assert!(store.requests().last().unwrap().contains("range: bytes=5-9"));
    }

    #[tokio::test]
    async fn the_halves_of_two_objects_are_never_joined() {
        let store = ScriptedStore::start([FIRST_HALF.into(), second_half("b")]).await;
        let read = store.bucket.get("file", None, 10).await;
        assert!(matches!(read, Err(S3Error::Conflict(_))), "{read:?}");
    }

    #[tokio::test]
    async fn a_range_that_is_answered_with_the_whole_object_is_asked_for_again() {
        let store = ScriptedStore::start([object("a", "0123456789"), second_half("a")]).await;
        assert_eq!(store.bucket.get("file", Some(5..20), 20).await.unwrap(), "56789");
    }

    #[tokio::test]
    async fn an_object_that_is_too_large_is_not_read() {
        let store = ScriptedStore::start([object("a", "0123456789")]).await;
        let read = store.bucket.get("file", None, 9).await;
        assert!(matches!(read, Err(S3Error::Damaged(_))), "{read:?}");
    }
}
