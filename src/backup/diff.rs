//! The difference between two versions of a file, as a unified diff.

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

/// `None` stands for a version that lacks the file. Characters that could drive a terminal are escaped.
pub fn file_diff(blobs: &Blobs, path: &SitePath, [old, new]: [Option<&DecodedFile>; 2]) -> Result<String, BackupError> {
    let name = |side: &str, file: Option<_>| file.map_or("/dev/null".into(), |_| printable(&format!("{side}/{path}")));
    let (old_name, new_name) = (name("a", old), name("b", new));
    let (Some(old_text), Some(new_text)) = (text(blobs, path, old)?, text(blobs, path, new)?) else {
        return Ok(format!("Binary files {old_name} and {new_name} differ"));
    };
    // `similar` would also break lines at a lone carriage return, which `patch` does not.
    let [old_lines, new_lines] = [&old_text, &new_text].map(|text| Vec::from_iter(text.split_inclusive('\n')));
    let diff = TextDiff::configure()
        .timeout(EFFORT)
        .newline_terminated(true)
        .diff_slices(&old_lines, &new_lines);
    // A tab ends the name, which may hold spaces.
    let [old_name, new_name] = [old_name, new_name].map(|name| if name.contains(' ') { name + "\t" } else { name });
    let mut shown = format!("--- {old_name}\n+++ {new_name}\n");
    let hunks = diff.unified_diff().to_string();
    for (at, c) in hunks.char_indices() {
        if is_unprintable(c) && !matches!(c, '\n' | '\t') && !hunks[at..].starts_with("\r\n") {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown.pop();
    Ok(shown)
}

/// `None` if the file is not UTF-8 text, or is too large to compare.
fn text(blobs: &Blobs, path: &SitePath, file: Option<&DecodedFile>) -> Result<Option<String>, BackupError> {
    let Some(file) = file else {
        return Ok(Some(String::new()));
    };
    if file.size > MAX_SIZE {
        return Ok(None);
    }
    let mut bytes = Vec::new();
    blobs
        .read_file(file)?
        .read_to_end(&mut bytes)
        .map_err(|cause| BackupError::Export {
            path: path.clone(),
            cause,
        })?;
    Ok(String::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains('\0') && text.lines().count() <= MAX_LINES))
}
