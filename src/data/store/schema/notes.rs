//! Reads `schema_notes.txt`, whose first lines describe its format.

use std::collections::BTreeSet;

/// The notes, in the order of the file.
pub struct SchemaNotes(Vec<SchemaNote>);

struct SchemaNote {
    name: &'static str,
    text: String,
}

impl SchemaNotes {
    pub fn read() -> Self {
        let mut notes: Vec<SchemaNote> = Vec::new();
        for line in include_str!("../schema_notes.txt").lines() {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }

            if line.starts_with(' ') {
                let note = notes.last_mut().expect("an indented line must follow a note");
                note.text += " ";
                note.text += line.trim();
                continue;
            }

            let Some((name, text)) = line.split_once(": ") else {
                panic!("schema_notes.txt: expected `NAME: NOTE`, and found `{line}`");
            };
            let is_repeated = notes.iter().any(|note| note.name == name);
            assert!(!is_repeated, "schema_notes.txt has two notes for {name}");
            let text = text.to_owned();
            notes.push(SchemaNote { name, text });
        }
        Self(notes)
    }

    pub fn names(&self) -> BTreeSet<String> {
        self.0.iter().map(|note| note.name.to_owned()).collect()
    }

    /// Where in the file the note for `name` is. Panics if there is none.
    pub fn position(&self, name: &str) -> usize {
        match self.0.iter().position(|note| note.name == name) {
            Some(position) => position,
            None => panic!("add a note to schema_notes.txt for {name}"),
        }
    }

    pub fn text(&self, name: &str) -> &str {
        &self.0[self.position(name)].text
    }
}
