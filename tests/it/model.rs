//! Random publishing under random faults and kills; afterwards the tree must equal a model.
//!
//! `WISP_MODEL_SEEDS=0..200 cargo test --test it model` runs more seeds.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;

use crate::harness::*;
use crate::network::records::*;
use crate::network::{Author, Curve, Network, Reply, Server};

const STEPS: usize = 60;
const AUTHORS: usize = 3;
const OPTIONS: [&str; 4] = [
    "--reconcile-every=1s",
    "--stall-timeout=2s",
    "--request-timeout=1s",
    "--settle=100ms",
];

struct Site {
    /// Every file holds the same text, so that a mixture shows.
    own: Files,
    /// The author whose subfs record is mounted at `shared/`.
    borrows_from: Option<usize>,
}

struct Person {
    author: Author,
    handle: String,
    is_active: bool,
    sites: BTreeMap<String, Site>,
    shared: String,
}

struct Run {
    random: Rng,
    people: Vec<Person>,
    hosts: [Server; 2],
    mirror: Mirror,
    network: Network,
}

impl Run {
    fn new(seed: u64) -> Self {
        let network = Network::start();
        let hosts = [network.pds.clone(), network.add_pds()];
        let people = Vec::from_iter((0..AUTHORS).map(|n| {
            let author = network.author_on(&format!("p{n}"), &hosts[n % 2]);
            author.put_subfs("shared", [author.file("part", "start")]);
            Person {
                author,
                handle: format!("p{n}.test"),
                is_active: true,
                sites: BTreeMap::new(),
                shared: "start".into(),
            }
        }));
        network.world.lock().stream.statuses = Some(BTreeMap::new());
        Self {
            random: Rng::with_seed(seed),
            people,
            hosts,
            mirror: Mirror::running(&network, &OPTIONS),
            network,
        }
    }

    fn act(&mut self, text: String) {
        let (who, rkey) = (self.random.usize(..AUTHORS), format!("site{}", self.random.u8(..3)));
        let lender = self.random.bool().then(|| self.random.usize(..AUTHORS));
        let mount = lender.map(|lender| self.people[lender].author.mount("shared", "shared"));
        let person = &mut self.people[who];
        let author = person.author.clone();
        match self.random.u8(..20) {
            _ if !person.is_active => self.set_status(who, None),
            0..9 => {
                let own =
                    files((0..self.random.u8(1..6)).map(|n| (format!("d{}/f{n}", self.random.u8(..2)), text.clone())));
                author.put_site(&rkey, author.entries(&own).into_iter().chain(mount));
                person.sites.insert(
                    rkey,
                    Site {
                        own,
                        borrows_from: lender,
                    },
                );
            }
            9..12 => {
                author.put_subfs("shared", [author.file("part", text.clone())]);
                person.shared = text;
            }
            12..14 => {
                author.delete(FS, &rkey);
                person.sites.remove(&rkey);
            }
            14 => author.like(),
            15 => {
                person.handle = format!("{text}.test");
                author.rename(&person.handle);
            }
            16 => author.rotate_key(if self.random.bool() { Curve::P256 } else { Curve::K256 }),
            17 => author.move_to(&self.hosts[self.random.usize(..2)]),
            _ => {
                let status = self.random.choice(["deactivated", "takendown", "suspended", "deleted"]);
                self.set_status(who, status);
            }
        }
    }

    fn set_status(&mut self, who: usize, status: Option<&'static str>) {
        let person = &mut self.people[who];
        person.is_active = status.is_none();
        if let Some(statuses) = &mut self.network.world.lock().stream.statuses {
            statuses.remove(&person.author.did);
            statuses.extend(status.map(|status| (person.author.did.clone(), status)));
        }
        person.author.set_status(status);
    }

    fn disturb(&mut self) {
        let mut random = self.random.fork();
        match self.random.u8(..24) {
            0 | 1 => {
                self.mirror.signal(Signal::KILL);
                self.assert_no_mixture();
                self.mirror.start(&OPTIONS);
            }
            2 => self.network.world.lock().stream.disconnect_all(),
            3 => self.network.world.lock().stream.stall(),
            4 => self
                .network
                .world
                .lock()
                .stream
                .rewrite(move |_, event| random.bool().then_some(event)),
            5 => {
                let stream = &mut self.network.world.lock().stream;
                stream.window.clear();
                stream.seq += random.i64(-500..500);
            }
            6 => {
                let stream = &mut self.network.world.lock().stream;
                random
                    .choice(stream.window.clone())
                    .inspect(|(_, frame)| stream.send(frame));
            }
            7 | 8 => {
                let server = random
                    .choice([&self.hosts[0], &self.hosts[1], &self.network.plc, &self.network.relay])
                    .unwrap();
                server.intercept(move |_, reply| match random.u8(..8) {
                    0 => Reply::new(502, "<html>"),
                    1 => Reply::new(200, "junk"),
                    2 if reply.status == 200 => Reply { cut_off: true, ..reply },
                    3 => reply.never(),
                    _ => reply,
                });
            }
            9 | 10 => self.calm(),
            _ => {}
        }
    }

    fn calm(&self) {
        self.network.world.lock().stream.behave();
        self.hosts
            .iter()
            .chain([&self.network.plc, &self.network.relay])
            .for_each(Server::behave);
    }

    fn assert_no_mixture(&self) {
        for (person, site) in self
            .people
            .iter()
            .flat_map(|person| (0..3).map(move |site| (person, site)))
        {
            let Some(mut files) = self.mirror.files(&person.author, &format!("site{site}")) else {
                continue;
            };
            files.remove("shared/part");
            let mut texts = Vec::from_iter(files.values());
            texts.dedup();
            assert_eq!(texts.len(), 1, "{files:?}");
        }
    }

    /// All of `sites/`, and each handle with where it leads.
    fn expected(&self) -> (Option<Files>, BTreeMap<String, String>) {
        let (mut tree, mut links) = (Files::new(), BTreeMap::new());
        for person in self.people.iter().filter(|person| person.is_active) {
            for (rkey, site) in &person.sites {
                let lender = site
                    .borrows_from
                    .map(|lender| &self.people[lender])
                    .filter(|lender| lender.is_active);
                let borrowed = lender.map(|lender| ("shared/part".to_owned(), lender.shared.clone().into_bytes()));
                let all = site.own.clone().into_iter().chain(borrowed);
                tree.extend(all.map(|(path, text)| (format!("{}/{rkey}/{path}", person.author.did), text)));
                links.insert(person.handle.clone(), format!("../sites/{}", person.author.did));
            }
        }
        (Some(tree), links)
    }

    fn found(&self) -> (Option<Files>, BTreeMap<String, String>) {
        let links = std::fs::read_dir(self.mirror.data.join("handles"))
            .unwrap()
            .filter_map(|link| {
                let link = link.ok()?;
                Some((
                    link.file_name().into_string().ok()?,
                    std::fs::read_link(link.path()).ok()?.display().to_string(),
                ))
            });
        (read_tree(&self.mirror.data.join("sites")), links.collect())
    }
}

fn check(seed: u64) {
    let mut run = Run::new(seed);
    for step in 0..STEPS {
        run.act(format!("step{step}"));
        run.disturb();
        std::thread::sleep(Duration::from_millis(run.random.u64(..60)));
    }
    run.calm();
    until_eq(run.expected(), || run.found());
    until(|| {
        run.mirror.status()["sites"]
            .as_array()
            .unwrap()
            .iter()
            .all(|site| site["state"] == "live" || site["state"] == "hidden")
    });
    until_eq(run.expected(), || run.found());
}

#[test]
fn the_tree_converges_on_the_model() {
    for_each_seed("0..4", check);
}
