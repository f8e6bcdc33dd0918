//! The difference between two versions of a file, as a unified diff that `patch` can apply.

use std::io::Read;
use std::time::Duration;

use similar::TextDiff;

use super::BackupError;
use crate::data::blobs::Blobs;
use crate::text::{is_unprintable, printable};
use crate::wisp::SitePath;
use crate::wisp::inventory::DecodedFile;

/// These two bound the memory that a comparison takes.
const MAX_SIZE: u64 = 4 << 20;
const MAX_LINES: usize = 100_000;
/// After this long the diff is still right, but may not be the shortest.
const EFFORT: Duration = Duration::from_secs(2);

/// Compares the old file with the new one. `None` stands for a version that lacks the file.
///
/// Characters that could drive a terminal are escaped.
pub fn file_diff(blobs: &Blobs, path: &SitePath, [old, new]: [Option<&DecodedFile>; 2]) -> Result<String, BackupError> {
    let old_name = name_in_diff("a", path, old);
    let new_name = name_in_diff("b", path, new);
    let old_text = read_text(blobs, path, old)?;
    let new_text = read_text(blobs, path, new)?;
    let (Some(old_text), Some(new_text)) = (old_text, new_text) else {
        return Ok(format!("Binary files {old_name} and {new_name} differ"));
    };

    let mut shown = header_line("---", &old_name);
    shown += &header_line("+++", &new_name);
    push_escaped(&mut shown, &hunks(&old_text, &new_text));
    // The caller ends the last line.
    shown.pop();
    Ok(shown)
}

fn name_in_diff(side: &str, path: &SitePath, file: Option<&DecodedFile>) -> String {
    match file {
        Some(_) => printable(&format!("{side}/{path}")),
        None => "/dev/null".into(),
    }
}

fn header_line(marker: &str, name: &str) -> String {
    // A tab shows where a name with spaces ends.
    let end_of_name = if name.contains(' ') { "\t" } else { "" };
    format!("{marker} {name}{end_of_name}\n")
}

fn hunks(old_text: &str, new_text: &str) -> String {
    // `similar` would also break lines at a lone carriage return, which `patch` does not.
    let old_lines: Vec<&str> = old_text.split_inclusive('\n').collect();
    let new_lines: Vec<&str> = new_text.split_inclusive('\n').collect();
    let diff = TextDiff::configure()
        .timeout(EFFORT)
        .newline_terminated(true)
        .diff_slices(&old_lines, &new_lines);
    diff.unified_diff().to_string()
}

/// Appends `text`, and escapes its unprintable characters other than tabs and line endings.
fn push_escaped(shown: &mut String, text: &str) {
    for (offset, character) in text.char_indices() {
        let is_layout = matches!(character, '\n' | '\t') || text[offset..].starts_with("\r\n");
        if is_unprintable(character) && !is_layout {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
}

/// Returns `None` if the file is not UTF-8 text, or is too large to compare. A file that is absent reads as empty.
fn read_text(blobs: &Blobs, path: &SitePath, file: Option<&DecodedFile>) -> Result<Option<String>, BackupError> {
    let Some(file) = file else {
        return Ok(Some(String::new()));
    };
    if file.size > MAX_SIZE {
        return Ok(None);
    }

    let mut content = blobs.read_file(file)?;
    let mut bytes = Vec::new();
    content.read_to_end(&mut bytes).map_err(BackupError::exporting(path))?;

    let Ok(text) = String::from_utf8(bytes) else {
        return Ok(None);
    };
    if text.contains('\0') || text.lines().count() > MAX_LINES {
        return Ok(None);
    }
    Ok(Some(text))
}
