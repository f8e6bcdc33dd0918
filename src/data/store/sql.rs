//! Statements, and the check that each one fits the schema.
//!
//! SQLite finds a misspelt column only when the statement is first used, which for a rare repair may be months
//! after a release. So every statement is written in `sql!`, which in a test build also adds it to a list. A test
//! prepares the whole list against the schema. The functions here take nothing else, and another
//! test makes sure that nobody uses sqlx's own.

use sqlx::query::{QueryAs, QueryScalar};
use sqlx::sqlite::{SqliteArguments, SqliteRow};
use sqlx::{AssertSqlSafe, FromRow, SqlSafeStr, SqlStr, Sqlite};

/// A statement whose parameters can be bound.
pub type Query<'q> = sqlx::query::Query<'q, Sqlite, SqliteArguments>;

/// The text of one or more statements. It is made of literals only, so no value can become SQL.
pub struct Sql(SqlStr);

impl Sql {
    /// Only for `sql!`.
    pub fn listed(text: &'static str) -> Self {
        Self(text.into_sql_str())
    }

    /// For a statement that is put together at run time. The caller's own tests must run each piece.
    pub fn joined(pieces: &[&'static str]) -> Self {
        Self(AssertSqlSafe(pieces.concat()).into_sql_str())
    }
}

/// Makes an [`Sql`] from one or more literals, and lists it for the tests.
macro_rules! sql {
    ($($piece:expr),+ $(,)?) => {{
        const TEXT: &str = concat!($($piece),+);
        #[cfg(test)]
        inventory::submit!($crate::data::store::sql::Listed { text: TEXT, file: file!(), line: line!() });
        $crate::data::store::sql::Sql::listed(TEXT)
    }};
}

pub(super) use sql;

/// For a statement that returns nothing.
pub fn query<'q>(sql: Sql) -> Query<'q> {
    sqlx::query(sql.0)
}

/// For a statement that returns rows.
pub fn query_as<'q, Row>(sql: Sql) -> QueryAs<'q, Sqlite, Row, SqliteArguments>
where
    Row: for<'r> FromRow<'r, SqliteRow>,
{
    sqlx::query_as(sql.0)
}

/// For a statement that returns one column.
pub fn query_scalar<'q, Value>(sql: Sql) -> QueryScalar<'q, Sqlite, Value, SqliteArguments>
where
    (Value,): for<'r> FromRow<'r, SqliteRow>,
{
    sqlx::query_scalar(sql.0)
}

/// One use of `sql!`.
#[cfg(test)]
pub struct Listed {
    pub text: &'static str,
    pub file: &'static str,
    pub line: u32,
}

#[cfg(test)]
inventory::collect!(Listed);

/// An empty database in memory, as the migrations leave it. It still has the tables that `upgrade.rs` drops.
#[cfg(test)]
pub async fn scratch_database() -> sqlx::SqliteConnection {
    use sqlx::Connection;

    let mut database = sqlx::SqliteConnection::connect(":memory:").await.unwrap();
    super::MIGRATIONS.run(&mut database).await.unwrap();
    database
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use sqlx::Executor;

    use super::*;

    fn statements() -> Vec<&'static Listed> {
        let statements: Vec<_> = inventory::iter::<Listed>().collect();
        assert!(statements.len() > 100, "the list of statements has not been collected");
        statements
    }

    /// The words of a statement, with each opening bracket as a word of its own.
    fn words(text: &str) -> Vec<String> {
        let spaced = text.to_lowercase().replace('(', " ( ").replace(';', " ");
        spaced.split_whitespace().map(str::to_owned).collect()
    }

    #[tokio::test]
    async fn every_statement_fits_the_schema() {
        let mut database = scratch_database().await;
        for Listed { text, file, line } in statements() {
            if let Err(error) = database.prepare(text.into_sql_str()).await {
                panic!("{file}:{line}: {error}");
            }
        }
    }

    #[tokio::test]
    async fn preparing_finds_a_fault_in_a_later_statement() {
        let mut database = scratch_database().await;
        let faulty = "SELECT id FROM sites; SELECT no_such_column FROM sites";
        assert!(database.prepare(faulty.into_sql_str()).await.is_err());
    }

    #[test]
    fn nothing_bypasses_the_list() {
        let source = walkdir::WalkDir::new(concat!(env!("CARGO_MANIFEST_DIR"), "/src"));
        for entry in source.into_iter().map(Result::unwrap) {
            if !entry.file_type().is_file() || entry.file_name() == "sql.rs" {
                continue;
            }
            let text = std::fs::read_to_string(entry.path()).unwrap();
            for after in text.split("sqlx::").skip(1) {
                let end = if after.starts_with('{') { '}' } else { '(' };
                let named = after.split([end, ';', '\n']).next().unwrap();
                let runs_sql = ["query", "raw_sql", "Executor"].iter().any(|name| named.contains(name));
                assert!(!runs_sql, "{}: use sql.rs, not sqlx::{named}", entry.path().display());
            }
        }
    }

    /// sqlx takes each number that a statement skips for a plain `?`, and counts those on through the statements of one
    /// text. Once the count passes the number of values, it leaves the remaining parameters NULL, with no error.
    #[test]
    fn no_statement_skips_so_many_parameters_that_later_ones_go_unbound() {
        for Listed { text, file, line } in statements() {
            let mut skipped = 0;
            let mut values = 0;
            for statement in text.split(';') {
                let after_marks = statement.split('?').skip(1);
                let digits = after_marks.filter_map(|after| after.split(|c: char| !c.is_ascii_digit()).next());
                let numbers: BTreeSet<usize> = digits.filter_map(|digits| digits.parse().ok()).collect();
                let highest = numbers.last().copied().unwrap_or(0);
                skipped += highest - numbers.len();
                values = values.max(highest);
            }
            assert!(skipped <= values, "{file}:{line}: run these statements one by one");
        }
    }

    #[test]
    fn every_insert_names_its_columns() {
        for Listed { text, file, line } in statements() {
            for window in words(text).windows(4) {
                let is_insert = window[1] == "into" && window[0] != "vacuum";
                assert!(
                    !is_insert || window[3] == "(",
                    "{file}:{line}: name the columns of {}",
                    window[2]
                );
            }
        }
    }

    #[test]
    fn only_site_state_changes_sites() {
        for Listed { text, file, line } in statements() {
            let text = words(text).join(" ") + " ";
            let changes_sites = ["update sites ", "ignore sites ", "into sites ", "delete from sites "]
                .iter()
                .any(|change| text.contains(change));
            assert!(
                !changes_sites || file.contains("site_state"),
                "{file}:{line}: move this to site_state/"
            );
        }
    }
}
