//! Writes `schema.sql`, which shows every table as the migrations leave it, and checks that the file is current.
//!
//! The definitions come from a new database, so they cannot drift from the migrations. The comments come from
//! `schema_notes.txt`, and a test fails if anything lacks one. After adding a migration, add its notes there and run
//! `REGENERATE=1 cargo test --lib schema`.
//!
//! `notes` reads the notes, and `layout` turns a definition and its notes into text.

mod layout;
mod notes;

use std::collections::BTreeSet;
use std::fs;

use sqlx::{Connection, FromRow, SqliteConnection};

use self::layout::TableParts;
use self::notes::SchemaNotes;
use super::Database;
use super::sql::{Sql, query, query_as, query_scalar, sql};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/schema.sql");

const OPENING: &str = "\
-- The tables of mirror.db, as the files in migrations/ leave them.
--
-- This file is for reading, and wisp-mirror never runs it. It is generated from a new database and from
-- src/data/store/schema_notes.txt. To renew it, run `REGENERATE=1 cargo test --lib schema`.
--
-- The notes use the glossary of docs/architecture.md, and these conventions:
--
-- * A date is in milliseconds since the Unix epoch.
-- * A steady time is on the same scale, but from a clock that does not jump while a process runs.
-- * A size is in bytes, a CID is 36 bytes of binary, and a column that says \"whether\" is 0 or 1.
-- * \"Ledger\" marks a copy of something in the files of blobs/0-versions/ and blobs/0-decisions/. A database that is
--   lost gets those values back from the files. Everything else is worked out again, or fetched from the network.
";

/// A row of `sqlite_schema`.
#[derive(FromRow)]
struct Definition {
    /// `table`, `index`, `trigger` or `view`.
    kind: String,
    name: String,
    /// The table that an index or a trigger belongs to. A table belongs to itself.
    table_name: String,
    /// The statement that creates it, with the migration's own comments and every later alteration.
    sql: String,
}

/// A database as a writer leaves it in a new data directory.
struct NewDatabase {
    /// In the order in which they were made.
    definitions: Vec<Definition>,
    structure: BTreeSet<String>,
}

impl NewDatabase {
    async fn make() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let lock = Database::lock(directory.path()).unwrap();
        let database = Database::connect_exclusive(&lock).unwrap();
        database.migrate().await.unwrap();

        let mut connection = database.readers.acquire().await.unwrap();
        let definitions = definitions(&mut connection).await;
        let structure = structure(&mut connection).await;
        drop(connection);
        database.close().await;
        Self { definitions, structure }
    }

    /// Returns the text of `schema.sql`. The tables come in the order of their notes.
    fn render(&self, notes: &SchemaNotes) -> String {
        let mut tables: Vec<&Definition> = self.of_kind("table").collect();
        tables.sort_by_key(|table| notes.position(&table.name));

        let mut text = OPENING.to_owned();
        for table in tables {
            text += "\n\n";
            text += &layout::table(table, notes);
            for index in self.of_kind("index").filter(|index| index.table_name == table.name) {
                text += "\n";
                text += &layout::index(index, notes);
            }
            for trigger in self
                .of_kind("trigger")
                .filter(|trigger| trigger.table_name == table.name)
            {
                text += "\n";
                text += &layout::trigger(trigger, notes);
            }
        }
        text
    }

    fn of_kind(&self, kind: &str) -> impl Iterator<Item = &Definition> {
        self.definitions
            .iter()
            .filter(move |definition| definition.kind == kind)
    }

    /// The name of everything that must have a note. A column is named `TABLE.COLUMN`.
    fn names(&self) -> BTreeSet<String> {
        let mut names = BTreeSet::new();
        for definition in &self.definitions {
            names.insert(definition.name.clone());
        }
        for table in self.of_kind("table") {
            for column in TableParts::of(table).columns {
                names.insert(format!("{}.{}", table.name, column.name));
            }
        }
        names
    }
}

/// Leaves out what SQLite and sqlx make for themselves.
async fn definitions(connection: &mut SqliteConnection) -> Vec<Definition> {
    let select = sql!(
        "SELECT type AS kind, name, tbl_name AS table_name, sql
         FROM sqlite_schema
         WHERE name NOT GLOB 'sqlite_*' AND name NOT GLOB '_sqlx_*'
         ORDER BY rowid"
    );
    query_as(select).fetch_all(connection).await.unwrap()
}

/// Describes a database in lines that do not depend on how its statements were laid out.
///
/// The lines about tables are SQLite's own account of them, so they show a mistake in `layout`. SQLite gives none of
/// a trigger's body or of an index's condition, so there is also a line with each definition's text, less its spaces.
async fn structure(connection: &mut SqliteConnection) -> BTreeSet<String> {
    let select = sql!(
        "WITH ours AS (
             SELECT name, wr, strict
             FROM pragma_table_list
             WHERE schema = 'main' AND name NOT GLOB 'sqlite_*' AND name NOT GLOB '_sqlx_*'
         )
         SELECT json_array('table', name, wr, strict)
         FROM ours
         UNION ALL
         SELECT json_array('column', t.name, c.cid, c.name, c.type, c.[notnull], c.dflt_value, c.pk, c.hidden)
         FROM ours t, pragma_table_xinfo(t.name) c
         UNION ALL
         SELECT json_array('reference', t.name, r.[from], r.[table], r.[to], r.on_update, r.on_delete)
         FROM ours t, pragma_foreign_key_list(t.name) r
         UNION ALL
         SELECT json_array('index', t.name, i.name, i.[unique], i.partial, c.seqno, c.name)
         FROM ours t, pragma_index_list(t.name) i, pragma_index_info(i.name) c"
    );
    let lines: Vec<String> = query_scalar(select).fetch_all(&mut *connection).await.unwrap();

    let mut structure: BTreeSet<String> = lines.into_iter().collect();
    for definition in definitions(connection).await {
        let text = layout::on_one_line(&definition.sql).replace(' ', "");
        structure.insert(text);
    }
    structure
}

#[tokio::test]
async fn everything_has_a_note_and_every_note_names_something() {
    let names = NewDatabase::make().await.names();
    let noted = SchemaNotes::read().names();

    let lacking: Vec<&String> = names.difference(&noted).collect();
    assert!(lacking.is_empty(), "add notes to schema_notes.txt for {lacking:?}");

    let unknown: Vec<&String> = noted.difference(&names).collect();
    assert!(
        unknown.is_empty(),
        "the schema has no {unknown:?}, so remove those notes"
    );
}

#[tokio::test]
async fn the_generated_file_is_current() {
    let text = NewDatabase::make().await.render(&SchemaNotes::read());
    if std::env::var_os("REGENERATE").is_some() {
        fs::write(PATH, &text).unwrap();
    }

    let checked_in = fs::read_to_string(PATH).unwrap_or_default();
    assert!(
        checked_in == text,
        "run `REGENERATE=1 cargo test --lib schema` to renew schema.sql"
    );
}

#[tokio::test]
async fn running_the_file_makes_what_the_migrations_make() {
    // This runs the generated text, since the test above may be writing the file at this moment.
    let migrated = NewDatabase::make().await;
    let text: &'static str = migrated.render(&SchemaNotes::read()).leak();
    let mut connection = SqliteConnection::connect(":memory:").await.unwrap();
    query(Sql::joined(&[text])).execute(&mut connection).await.unwrap();

    let made = structure(&mut connection).await;
    let differences: Vec<&String> = made.symmetric_difference(&migrated.structure).collect();
    assert!(differences.is_empty(), "only one of the two has {differences:#?}");
}
