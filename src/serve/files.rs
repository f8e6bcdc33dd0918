//! What resolving a request needs to know of a version's files, whether or not they are on the disk.

use std::io;
use std::ops::Bound;

use cap_std::fs::Dir;

use crate::wisp::inventory::Inventory;

/// A name in a directory, with its size unless it is a directory itself.
pub type Entry = (String, Option<u64>);

/// Paths have no slash at either end, and the root is the empty path.
pub trait Files {
    fn is_file(&self, path: &str) -> bool;
    /// In any order.
    fn entries<'a>(&'a self, directory: &'a str) -> io::Result<Box<dyn Iterator<Item = io::Result<Entry>> + 'a>>;
}

impl Files for Dir {
    fn is_file(&self, path: &str) -> bool {
        Self::is_file(self, path)
    }

    fn entries<'a>(&'a self, directory: &'a str) -> io::Result<Box<dyn Iterator<Item = io::Result<Entry>> + 'a>> {
        Ok(Box::new(self.read_dir(format!("./{directory}"))?.map(|entry| {
            let entry = entry?;
            let metadata = entry.metadata()?;
            Ok((
                entry.file_name().to_string_lossy().into_owned(),
                (!metadata.is_dir()).then(|| metadata.len()),
            ))
        })))
    }
}

impl Files for Inventory {
    fn is_file(&self, path: &str) -> bool {
        self.files.contains_key(path)
    }

    fn entries<'a>(&'a self, directory: &'a str) -> io::Result<Box<dyn Iterator<Item = io::Result<Entry>> + 'a>> {
        let prefix = if directory.is_empty() {
            String::new()
        } else {
            format!("{directory}/")
        };
        let from = (Bound::Included(prefix.as_str()), Bound::Unbounded);
        let directories = self.directories.range::<str, _>(from).map(|path| (path.as_str(), None));
        let files = self
            .files
            .range::<str, _>(from)
            .map(|(path, file)| (path.as_str(), Some(file.size)));
        let within = |entries: Box<dyn Iterator<Item = (&'a str, Option<u64>)> + 'a>, prefix: String| {
            let below = entries.map_while(move |(path, size)| Some((path.strip_prefix(&prefix)?, size)));
            below
                .filter(|(name, _)| !name.contains('/'))
                .map(|(name, size)| Ok((name.to_owned(), size)))
        };
        Ok(Box::new(
            within(Box::new(directories), prefix.clone()).chain(within(Box::new(files), prefix.clone())),
        ))
    }
}
