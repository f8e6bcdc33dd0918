//! Lays out a table, an index or a trigger for `schema.sql`.
//!
//! SQLite keeps each definition as the migration wrote it, and splices later columns into that text. So each is first
//! put on one line without its comments, and is then broken up again. This understands only as much SQL as the
//! migrations use. If a new one is beyond it, the test that runs the result fails.

use std::mem;

use super::Definition;
use super::notes::SchemaNotes;

const WIDTH: usize = 120;
/// The words with which a constraint on a whole table can start.
const CONSTRAINTS: [&str; 5] = ["CHECK", "CONSTRAINT", "FOREIGN", "PRIMARY", "UNIQUE"];

/// A CREATE TABLE statement, taken apart.
pub struct TableParts {
    pub columns: Vec<ColumnParts>,
    constraints: Vec<String>,
    /// What follows the closing bracket, such as ` STRICT`.
    options: String,
}

pub struct ColumnParts {
    pub name: String,
    /// Its type and its constraints.
    declaration: String,
}

impl TableParts {
    pub fn of(table: &Definition) -> Self {
        let statement = on_one_line(&table.sql);
        let (_, after_name) = statement.split_once('(').unwrap();
        let (items, options) = after_name.rsplit_once(')').unwrap();

        let mut columns = Vec::new();
        let mut constraints = Vec::new();
        for item in split_at_commas(items) {
            let (first_word, rest) = item.split_once(' ').unwrap();
            if CONSTRAINTS.contains(&first_word) {
                constraints.push(item);
            } else {
                columns.push(ColumnParts {
                    name: first_word.to_owned(),
                    declaration: rest.to_owned(),
                });
            }
        }

        Self {
            columns,
            constraints,
            options: options.to_owned(),
        }
    }
}

pub fn table(table: &Definition, notes: &SchemaNotes) -> String {
    let parts = TableParts::of(table);
    let mut items = Vec::new();
    for column in &parts.columns {
        let name = format!("{}.{}", table.name, column.name);
        let note = wrap(notes.text(&name), "    -- ", "    -- ");
        items.push(format!("{note}    {} {}", column.name, column.declaration));
    }
    for constraint in &parts.constraints {
        items.push(format!("    {constraint}"));
    }

    let note = comment(table, notes);
    let items = items.join(",\n");
    format!("{note}CREATE TABLE {} (\n{items}\n){};\n", table.name, parts.options)
}

pub fn index(index: &Definition, notes: &SchemaNotes) -> String {
    let statement = on_one_line(&index.sql) + ";";
    comment(index, notes) + &wrap(&statement, "", "    ")
}

pub fn trigger(trigger: &Definition, notes: &SchemaNotes) -> String {
    let statement = on_one_line(&trigger.sql);
    let (head, body) = statement.split_once(" BEGIN ").unwrap();
    let body = body.strip_suffix(" END").unwrap();

    let mut text = comment(trigger, notes);
    for clause in head.replace(" WHEN ", "\nWHEN ").lines() {
        text += &wrap(clause, "", "    ");
    }

    let clauses = body
        .replace("; ", ";\n")
        .replace(" SET ", "\nSET ")
        .replace(" WHERE ", "\nWHERE ")
        .replace(" ON CONFLICT ", "\nON CONFLICT ");
    text += "BEGIN\n";
    for clause in clauses.lines() {
        text += &trigger_clause(clause);
    }
    text + "END;\n"
}

/// Indents one clause of a trigger's body. A SET gets a line for each assignment, and for each subquery.
fn trigger_clause(clause: &str) -> String {
    if !clause.starts_with("SET ") {
        return wrap(clause, "    ", "        ");
    }

    let assignments = split_at_commas(clause)
        .join(",\n    ")
        .replace(" = (SELECT ", " =\n    (SELECT ");
    assignments.lines().map(|line| wrap(line, "    ", "        ")).collect()
}

/// Returns a statement on one line, without its comments, and without the quotes that a rename puts around a name.
pub fn on_one_line(statement: &str) -> String {
    let mut words = Vec::new();
    for line in statement.lines() {
        let code = match line.split_once("--") {
            Some((code, _comment)) => code,
            None => line,
        };
        words.extend(code.split_whitespace());
    }
    words.join(" ").replace('"', "")
}

/// Splits a list at those of its commas that are not inside brackets.
fn split_at_commas(list: &str) -> Vec<String> {
    let mut items = Vec::new();
    let mut item = String::new();
    let mut depth = 0;
    for character in list.chars() {
        match character {
            '(' => depth += 1,
            ')' => depth -= 1,
            ',' if depth == 0 => {
                items.push(mem::take(&mut item));
                continue;
            }
            _ => {}
        }
        item.push(character);
    }
    items.push(item);
    items.iter().map(|item| item.trim().to_owned()).collect()
}

fn comment(definition: &Definition, notes: &SchemaNotes) -> String {
    wrap(notes.text(&definition.name), "-- ", "-- ")
}

/// Breaks text into lines that fit the width. The first starts with `first_prefix`, and the others with `later_prefix`.
fn wrap(text: &str, first_prefix: &str, later_prefix: &str) -> String {
    let mut words = text.split(' ');
    let mut wrapped = String::new();
    let mut line = format!("{first_prefix}{}", words.next().unwrap());
    for word in words {
        if line.len() + 1 + word.len() > WIDTH {
            wrapped += &format!("{line}\n");
            line = format!("{later_prefix}{word}");
        } else {
            line += &format!(" {word}");
        }
    }
    format!("{wrapped}{line}\n")
}
