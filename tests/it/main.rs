//! Drives the real binary against an in-process network. One target, since each costs a link.

#[path = "../network/mod.rs"]
mod network;

mod client;
mod dns;
#[allow(dead_code, reason = "each store test uses some of its faults")]
mod door;
mod fake_clock;
mod harness;
mod namespaces;
mod object_store;
mod s3_server;
mod tls_front;
mod web_server;

mod accounts;
mod archives;
mod audit_logs;
mod backfill;
mod blobs;
mod bucket;
mod bucket_deletion;
mod bucket_faults;
mod bucket_readers;
mod bucket_takeover;
mod bucket_withdrawal;
mod clock;
mod command_line;
mod copies;
mod copying;
mod crashes;
mod damage;
mod dead_hosts;
mod dialects;
mod disk;
mod erasing;
mod exclusions;
mod forgery;
mod gzip;
mod history;
mod history_model;
mod hooks;
mod hosts;
mod imports;
mod labels;
mod limits;
mod links;
mod live;
mod model;
mod names;
mod operating;
mod pins;
mod proxy;
mod quota;
mod rebuilding;
mod serving;
mod signals;
mod sources;
mod statuses;
mod stream;
mod subfs;
mod tls;
mod upgrades;
mod verify;
mod versions;
mod wacz;
