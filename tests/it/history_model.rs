//! Random steps in which features meet, checked against a model after each one.
//!
//! Every version that retention promises must export as it was first recorded, and its file must never change. The
//! tree must hold exactly what may be served, and nothing that was erased may be on the disk.
//!
//! `WISP_MODEL_SEEDS=0..200 cargo test --test it model` runs more seeds.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Stdio;
use std::time::Duration;

use fastrand::Rng;
use ipld_core::ipld;

use crate::fake_clock::Clock;
use crate::harness::*;
use crate::network::records::*;
use crate::network::{Author, Labeler, Network};

const STEPS: usize = 30;
const PEOPLE: usize = 3;
const KEEP_VERSIONS: usize = 2;
const KEEP_WITHIN_HOURS: u64 = 48;
const KEEP_DELETED_HOURS: u64 = 72;
/// No multiple of it is on the edge of one of the two periods.
const HOURS_IN_A_STEP: u64 = 26;

/// What a site's records say.
#[derive(Clone, Debug, PartialEq)]
struct Deploy {
    own: String,
    /// The person whose subfs record is mounted at `shared/`.
    lender: Option<usize>,
    has_settings: bool,
}

#[derive(Clone, Debug)]
struct Version {
    deploy: Deploy,
    /// `None` if there is no lender, or it was hidden.
    borrowed: Option<String>,
    published_at: u64,
    replaced_at: Option<u64>,
    may_be_evicted: bool,
}

/// An account with one site, and what the mirror should have of it.
struct Person {
    author: Author,
    deploy: Option<Deploy>,
    shared: String,
    status: Option<&'static str>,
    is_blocked: bool,
    is_labelled: bool,
    /// Version N is at index N - 1.
    versions: Vec<Version>,
    /// Whether the newest version follows the last deletion.
    stands: bool,
    pin: Option<usize>,
    deleted_at: Option<u64>,
}

impl Person {
    fn site(&self) -> String {
        format!("{}/site", self.author.did)
    }

    fn is_hidden(&self, under_a_pin: bool) -> bool {
        let by_status = self.status.is_some_and(|status| status == "takendown" || !under_a_pin);
        self.is_blocked || self.is_labelled || by_status
    }

    fn is_promised(&self, number: usize, now: u64) -> bool {
        let version = &self.versions[number - 1];
        let is_kept_within = version.replaced_at.is_some_and(|replaced_at| {
            (number == 1 || replaced_at > version.published_at) && now - replaced_at < KEEP_WITHIN_HOURS
        });
        let is_recent = number + KEEP_VERSIONS > self.versions.len();
        self.pin == Some(number) || (!version.may_be_evicted && (is_recent || is_kept_within))
    }
}

struct Run {
    random: Rng,
    people: Vec<Person>,
    /// In hours.
    now: u64,
    erased: BTreeSet<String>,
    /// Every version file that has been seen.
    filed: Files,
    old_database: Option<Vec<u8>>,
    /// An earlier archive, as long as importing it should change nothing.
    old_archive: Option<String>,
    steps: Vec<String>,
    clock: Clock,
    labeler: Labeler,
    mirror: Mirror,
    network: Network,
}

impl Run {
    fn new(seed: u64) -> Option<Self> {
        let network = Network::start();
        let labeler = Labeler::start(&network);
        let mut mirror = Mirror::new(&network);
        let clock = Clock::of(&mut mirror, "+0")?;
        mirror.variables.extend([
            ("WISP_MIRROR_LABELER", labeler.did.clone()),
            ("WISP_MIRROR_SETTLE", "0s".into()),
            ("WISP_MIRROR_KEEP_VERSIONS", KEEP_VERSIONS.to_string()),
            ("WISP_MIRROR_KEEP_WITHIN", format!("{KEEP_WITHIN_HOURS}h")),
            ("WISP_MIRROR_KEEP_DELETED", format!("{KEEP_DELETED_HOURS}h")),
        ]);
        let people = Vec::from_iter((0..PEOPLE).map(|index| {
            let author = network.author(&format!("p{index}"));
            let shared = format!("shared {index}");
            author.put_subfs("shared", [author.file("part", shared.clone())]);
            Person {
                author,
                deploy: None,
                shared,
                status: None,
                is_blocked: false,
                is_labelled: false,
                versions: Vec::new(),
                stands: false,
                pin: None,
                deleted_at: None,
            }
        }));
        Some(Self {
            random: Rng::with_seed(seed),
            people,
            now: 0,
            erased: BTreeSet::new(),
            filed: Files::new(),
            old_database: None,
            old_archive: None,
            steps: vec![format!("seed {seed}")],
            clock,
            labeler,
            mirror,
            network,
        })
    }

    fn step(&mut self, text: &str) {
        let who = self.random.usize(..PEOPLE);
        let is_hidden = self.people[who].is_hidden(false);
        match self.random.u8(..32) {
            // The model does not say what the mirror learns of an account while that is hidden, so none acts then.
            0..14 if is_hidden && self.random.bool() => self.show(who),
            0..14 if is_hidden => self.deploy_somewhere(text),
            0..8 => self.deploy(who, text),
            8 => self.deploy_again(who, false),
            9 => self.deploy_again(who, true),
            10..12 => self.change_shared(who, text),
            12..14 => self.delete(who),
            14..17 => self.hide(who),
            17..20 => self.pin(who),
            20 => self.erase(who, "purge"),
            21 => self.erase(who, "forget"),
            22 => self.squeeze(),
            23..25 => self.archive(),
            25 => self.import_old_archive(),
            26..29 => self.lose_database(),
            _ => {
                self.note("time passes", who);
                self.now += HOURS_IN_A_STEP;
                self.clock.pass_hours(&self.network, HOURS_IN_A_STEP);
            }
        }
        if self.random.u8(..5) == 0 {
            self.kill_a_sync();
        }
        self.sync();
        if self.random.u8(..6) == 0 {
            self.note("copy the database", who);
            self.old_database = Some(self.mirror.database());
        }
    }

    fn note(&mut self, what: &str, who: usize) {
        self.steps.push(format!("p{who}: {what}"));
    }

    fn deploy_somewhere(&mut self, text: &str) {
        if let Some(who) = self.people.iter().position(|person| !person.is_hidden(false)) {
            self.deploy(who, text);
        }
    }

    fn deploy(&mut self, who: usize, text: &str) {
        let lender = (self.random.u8(..4) > 0).then(|| (who + self.random.usize(1..PEOPLE)) % PEOPLE);
        let has_settings = self.people[who]
            .deploy
            .as_ref()
            .is_some_and(|deploy| deploy.has_settings);
        self.publish(
            who,
            Deploy {
                own: format!("own {text}."),
                lender,
                has_settings,
            },
        );
    }

    fn deploy_again(&mut self, who: usize, changes_settings: bool) {
        if let Some(mut deploy) = self.people[who].deploy.clone() {
            deploy.has_settings ^= changes_settings;
            self.publish(who, deploy);
        }
    }

    fn publish(&mut self, who: usize, deploy: Deploy) {
        self.note(&format!("{deploy:?}"), who);
        let author = &self.people[who].author;
        let mount = deploy
            .lender
            .map(|lender| self.people[lender].author.mount("shared", "shared"));
        let manifest = tree_record([author.file("own", deploy.own.clone())].into_iter().chain(mount));
        let settings = deploy.has_settings.then(|| ipld!({ "cleanUrls": true }));
        author.commit(vec![
            (format!("{FS}/site"), Some(manifest)),
            (format!("{SETTINGS}/site"), settings),
        ]);
        self.people[who].deploy = Some(deploy);
        self.people[who].deleted_at = None;
    }

    fn change_shared(&mut self, who: usize, text: &str) {
        self.note("change the subfs record", who);
        let person = &mut self.people[who];
        person.shared = format!("shared {text}.");
        person
            .author
            .put_subfs("shared", [person.author.file("part", person.shared.clone())]);
    }

    fn delete(&mut self, who: usize) {
        if self.people[who].deploy.take().is_some() {
            self.note("delete", who);
            let person = &mut self.people[who];
            person.author.delete(FS, "site");
            person.deleted_at = Some(self.now);
            person.stands = false;
        }
    }

    fn hide(&mut self, who: usize) {
        let way = self
            .random
            .choice(["block", "label", "deactivated", "takendown"])
            .unwrap();
        self.note(way, who);
        let person = &mut self.people[who];
        match way {
            "block" => {
                self.mirror.run(&["block", &person.author.did]).succeeds();
                person.is_blocked = true;
                self.check();
            }
            "label" => {
                self.labeler.label(&person.author.did, "!takedown", ipld!({}));
                person.is_labelled = true;
            }
            // A blocked account's status need not be asked for.
            _ if person.is_hidden(false) => {}
            status => {
                person.author.set_status(Some(status));
                person.status = Some(status);
            }
        }
    }

    fn show(&mut self, who: usize) {
        self.note("show", who);
        let person = &mut self.people[who];
        if person.is_blocked {
            self.mirror.run(&["unblock", &person.author.did]).succeeds();
            person.is_blocked = false;
            self.old_archive = None;
        } else if person.is_labelled {
            self.labeler
                .label(&person.author.did, "!takedown", ipld!({ "neg": true }));
            person.is_labelled = false;
        } else {
            person.author.set_status(None);
            person.status = None;
        }
    }

    fn pin(&mut self, who: usize) {
        let site = self.people[who].site();
        let Some(number) = self.random.choice(self.mirror.versions(&site)) else {
            return;
        };
        let pin = (self.people[who].pin.is_none() || self.random.bool()).then_some(number as usize);
        self.note(&format!("pin {pin:?}"), who);
        match pin {
            Some(number) => self
                .mirror
                .run(&["pin", &site, &format!("--version={number}")])
                .succeeds(),
            None => self.mirror.run(&["unpin", &site]).succeeds(),
        };
        let person = &mut self.people[who];
        if let Some(left) = std::mem::replace(&mut person.pin, pin)
            && pin != Some(left)
            && left < person.versions.len()
        {
            person.versions[left - 1].replaced_at = Some(self.now);
        }
        self.check();
    }

    fn erase(&mut self, who: usize, command: &str) {
        self.note(command, who);
        let person = &mut self.people[who];
        self.mirror.run(&[command, &person.author.did, "--yes"]).succeeds();
        self.erased
            .extend(person.versions.drain(..).map(|version| version.deploy.own));
        person.pin = None;
        person.is_blocked |= command == "purge";
        if !person.is_blocked || command == "forget" {
            self.old_archive = None;
        }
        self.check();
    }

    fn squeeze(&mut self) {
        self.note("a quota", 0);
        self.mirror
            .run(&["sync", "--max-total-size=1B", "--fail-on=local"])
            .succeeds();
        for person in &mut self.people {
            let kept = usize::from(person.stands || person.pin.is_some());
            for version in person.versions.iter_mut().rev().skip(kept) {
                version.may_be_evicted = true;
            }
        }
        self.old_archive = None;
    }

    fn archive(&mut self) {
        if self.expected_tree().is_empty() {
            return;
        }
        self.note("archive", 0);
        let archive = self.mirror.archive(&["--history", "--deleted"]);
        let copy = Mirror::new(&self.network);
        copy.run(&["import", &archive, "--pins"]).succeeds();
        assert_eq!(read_tree(&copy.data.join("sites")).unwrap(), self.expected_tree());
        for person in &self.people {
            let is_archived = person.pin.is_some() || person.deleted_at.is_some() || !person.is_hidden(false);
            let mut numbers = self.mirror.versions(&person.site());
            numbers.retain(|_| is_archived && !person.is_hidden(true));
            assert_eq!(copy.versions(&person.site()), numbers);
            for number in numbers {
                let expected = self.files_of(
                    &person.versions[number as usize - 1],
                    Some(person.pin == Some(number as usize)),
                );
                assert_eq!(copy.export(&person.site(), &[&format!("--version={number}")]), expected);
            }
        }
        self.old_archive = Some(archive);
    }

    fn import_old_archive(&mut self) {
        if let Some(archive) = self.old_archive.clone() {
            self.note("import an old archive", 0);
            self.mirror.run(&["import", &archive]).succeeds();
            self.check();
        }
    }

    fn lose_database(&mut self) {
        let way = self
            .random
            .choice(["missing", "empty", "garbled", "stale", "stale"])
            .unwrap();
        self.note(&format!("the database is {way}"), 0);
        match (way, &self.old_database) {
            ("stale", Some(old)) => self.mirror.put_database(old),
            ("empty", _) => self.mirror.put_database(b""),
            ("garbled", _) => self.mirror.put_database(&[7; 5000]),
            _ => self.mirror.remove_database(),
        }
        if self.random.bool() {
            self.note("so is the tree", 0);
            std::fs::remove_dir_all(self.mirror.data.join("sites")).unwrap();
        }
        if self.random.bool() {
            self.note("repair", 0);
            self.mirror.run(&["verify", "--repair"]).succeeds();
            self.check();
        }
    }

    fn kill_a_sync(&mut self) {
        self.note("kill a sync", 0);
        let _sync = Background::start(
            self.mirror
                .command(&["sync"])
                .stdout(Stdio::null())
                .stderr(Stdio::null()),
        );
        // Not a wait for anything: this picks the moment.
        std::thread::sleep(Duration::from_millis(self.random.u64(..300)));
    }

    /// Runs `sync`, and does to the model what that should do.
    fn sync(&mut self) {
        self.mirror.run(&["sync"]).succeeds();
        for who in 0..PEOPLE {
            self.record(who);
            let person = &mut self.people[who];
            if person.pin.is_none()
                && person
                    .deleted_at
                    .is_some_and(|time| self.now - time >= KEEP_DELETED_HOURS)
            {
                person.versions.clear();
                self.old_archive = None;
            }
        }
        self.check();
    }

    /// Adds a version if what can be seen of the site differs from its newest one.
    fn record(&mut self, who: usize) {
        let person = &self.people[who];
        let Some(deploy) = person.deploy.clone().filter(|_| !person.is_hidden(false)) else {
            return;
        };
        let lender = deploy
            .lender
            .map(|lender| &self.people[lender])
            .filter(|lender| !lender.is_hidden(false));
        let borrowed = lender.map(|lender| lender.shared.clone());
        let newest = person.versions.last().filter(|_| person.stands);
        if newest.is_some_and(|newest| newest.deploy == deploy && (borrowed.is_none() || newest.borrowed == borrowed)) {
            return;
        }
        self.erased.remove(&deploy.own);
        let person = &mut self.people[who];
        if let Some(newest) = person.versions.last_mut() {
            newest.replaced_at = Some(self.now);
        }
        person.versions.push(Version {
            deploy,
            borrowed,
            published_at: self.now,
            replaced_at: None,
            may_be_evicted: false,
        });
        person.stands = true;
    }

    /// With `under_a_pin`, leaves out a hidden lender's file.
    fn files_of(&self, version: &Version, under_a_pin: Option<bool>) -> Files {
        let mut all = files([("own", version.deploy.own.clone())]);
        if let (Some(lender), Some(borrowed)) = (version.deploy.lender, &version.borrowed)
            && !under_a_pin.is_some_and(|under_a_pin| self.people[lender].is_hidden(under_a_pin))
        {
            all.insert("shared/part".into(), borrowed.clone().into_bytes());
        }
        all
    }

    fn expected_tree(&self) -> Files {
        let mut tree = Files::new();
        for person in self
            .people
            .iter()
            .filter(|person| !person.is_hidden(person.pin.is_some()))
        {
            let version = match person.pin {
                Some(number) => Some(&person.versions[number - 1]),
                None => person.versions.last().filter(|_| person.stands),
            };
            for (path, content) in version
                .map(|it| self.files_of(it, Some(person.pin.is_some())))
                .unwrap_or_default()
            {
                tree.insert(format!("{}/{path}", person.site()), content);
            }
        }
        tree
    }

    fn check(&mut self) {
        assert_eq!(
            read_tree(&self.mirror.data.join("sites")).unwrap(),
            self.expected_tree()
        );
        for person in &self.people {
            let site = person.site();
            let kept = self.mirror.versions(&site);
            for number in 1..=person.versions.len() {
                assert!(
                    kept.contains(&(number as u64)) || !person.is_promised(number, self.now),
                    "{site} lacks {number}"
                );
            }
            for number in kept {
                let version = person
                    .versions
                    .get(number as usize - 1)
                    .expect("a version that nobody published");
                assert_eq!(
                    self.mirror.export(&site, &[&format!("--version={number}")]),
                    self.files_of(version, None)
                );
            }
        }
        for (path, content) in self.mirror.version_files() {
            assert!(
                *self.filed.entry(path.clone()).or_insert(content.clone()) == content,
                "{path} was rewritten"
            );
        }
        let holders = BTreeMap::from_iter(self.erased.iter().map(|text| (text, self.mirror.holders(text))));
        assert!(holders.values().all(Vec::is_empty), "{holders:?}");
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the steps\n{}", self.steps.join("\n"));
        }
    }
}

fn check(seed: u64) {
    let Some(mut run) = Run::new(seed) else { return };
    run.deploy(0, "start");
    run.sync();
    for step in 0..STEPS {
        run.step(&step.to_string());
    }
    let verified = run.mirror.run(&["verify"]);
    assert!(!verified.stderr.contains("unexplained"), "{verified:?}");
    verified.succeeds();
}

#[test]
fn history_holds_where_features_meet() {
    for_each_seed("0..3", check);
}
