//! An HTTP server that logs its calls, and lets a test stand between a call and its answer.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequestParts, Request, WebSocketUpgrade};
use axum::response::Response;
use axum::serve::ListenerExt;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use super::{Shared, World, relay};

#[derive(Clone, Debug)]
pub struct Call {
    pub port: u16,
    pub path: String,
    pub query: Vec<(String, String)>,
    pub user_agent: String,
}

impl Call {
    /// The last word of an XRPC method, such as `getBlob`.
    pub fn method(&self) -> &str {
        self.path
            .strip_prefix("/xrpc/")
            .and_then(|method| method.rsplit('.').next())
            .unwrap_or_default()
    }

    pub fn params(&self, name: &str) -> Vec<&str> {
        self.query
            .iter()
            .filter(|(key, _)| key == name)
            .map(|(_, value)| value.as_str())
            .collect()
    }

    pub fn param(&self, name: &str) -> &str {
        self.params(name).first().unwrap_or(&"")
    }
}

#[derive(Clone, Default)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: Bytes,
    pub delay: Duration,
    /// The reply is held back until this is cancelled.
    pub gate: Option<CancellationToken>,
    /// Promises the whole body, sends half, and hangs up.
    pub cut_off: bool,
    /// Repeats the body for ever.
    pub endless: bool,
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Bytes>) -> Self {
        Self {
            status,
            body: body.into(),
            ..Self::default()
        }
    }

    pub fn json(status: u16, body: &Value) -> Self {
        Self::new(status, body.to_string())
    }

    pub fn error(status: u16, name: &str) -> Self {
        Self::json(status, &json!({ "error": name }))
    }

    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    pub fn held_by(self, gate: &CancellationToken) -> Self {
        Self {
            gate: Some(gate.clone()),
            ..self
        }
    }

    pub fn never(self) -> Self {
        self.held_by(&CancellationToken::new())
    }

    fn into_response(self) -> Response {
        let mut response = Response::builder().status(self.status);
        for (name, value) in self.headers {
            response = response.header(name, value);
        }
        let body = if self.cut_off {
            response = response.header("content-length", self.body.len());
            let hang_up = stream::once(tokio::task::yield_now()).map(|()| Err(std::io::Error::other("cut off")));
            Body::from_stream(stream::iter([Ok(self.body.slice(..self.body.len() / 2))]).chain(hang_up))
        } else if self.endless {
            Body::from_stream(stream::repeat(self.body).map(Ok::<_, std::io::Error>))
        } else {
            self.body.into()
        };
        response.body(body).unwrap()
    }
}

type Interceptor = Box<dyn FnMut(&Call, Reply) -> Reply + Send>;

#[derive(Clone)]
pub struct Server {
    pub port: u16,
    calls: Arc<Mutex<Vec<Call>>>,
    interceptor: Arc<Mutex<Option<Interceptor>>>,
}

impl Server {
    pub fn start(runtime: &Runtime, world: &Shared, answer: fn(&mut World, &Call) -> Reply) -> Self {
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let server = Self {
            port: listener.local_addr().unwrap().port(),
            calls: Arc::default(),
            interceptor: Arc::default(),
        };
        let (this, world) = (server.clone(), world.clone());
        let app = axum::Router::new().fallback(move |request| this.clone().handle(world.clone(), answer, request));
        runtime.spawn(async { axum::serve(listener.tap_io(|socket| drop(socket.set_nodelay(true))), app).await });
        server
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn socket_url(&self) -> String {
        format!("ws://127.0.0.1:{}", self.port)
    }

    /// `change` gets each call with its honest reply, and gives the reply to send.
    pub fn intercept(&self, change: impl FnMut(&Call, Reply) -> Reply + Send + 'static) {
        *self.interceptor.lock().unwrap() = Some(Box::new(change));
    }

    /// As [`Self::intercept`], for one XRPC method.
    pub fn on(&self, method: &'static str, mut change: impl FnMut(Reply) -> Reply + Send + 'static) {
        self.intercept(move |call, reply| if call.method() == method { change(reply) } else { reply });
    }

    pub fn behave(&self) {
        *self.interceptor.lock().unwrap() = None;
    }

    pub fn calls(&self) -> Vec<Call> {
        self.calls.lock().unwrap().clone()
    }

    pub fn count(&self, method: &str) -> usize {
        self.calls
            .lock()
            .unwrap()
            .iter()
            .filter(|call| call.method() == method)
            .count()
    }

    pub fn forget_calls(&self) {
        self.calls.lock().unwrap().clear();
    }

    async fn handle(self, world: Shared, answer: fn(&mut World, &Call) -> Reply, request: Request) -> Response {
        let (mut parts, _) = request.into_parts();
        let call = Call {
            port: self.port,
            path: parts.uri.path().to_owned(),
            query: url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes())
                .into_owned()
                .collect(),
            user_agent: parts
                .headers
                .get("user-agent")
                .map_or("", |value| value.to_str().unwrap())
                .to_owned(),
        };
        let mut reply = answer(&mut world.lock(), &call);
        let offset = world.lock().clock_offset;
        if !offset.is_zero() {
            reply = reply.header("date", httpdate::fmt_http_date(std::time::SystemTime::now() + offset));
        }
        if let Some(change) = &mut *self.interceptor.lock().unwrap() {
            reply = change(&call, reply);
        }
        self.calls.lock().unwrap().push(call.clone());
        if !reply.delay.is_zero() {
            tokio::time::sleep(reply.delay).await;
        }
        if let Some(gate) = &reply.gate {
            gate.cancelled().await;
        }
        if reply.status != 101 {
            return reply.into_response();
        }
        let upgrade = WebSocketUpgrade::from_request_parts(&mut parts, &())
            .await
            .unwrap()
            .protocols(["xrpc.v1.json"]);
        let world = &mut *world.lock();
        let frames = world
            .host_streams
            .get_mut(&self.port)
            .unwrap_or(&mut world.stream)
            .subscribe(&call);
        upgrade.on_upgrade(|socket| relay::pump(socket, frames, call))
    }
}
