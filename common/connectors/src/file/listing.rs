//! Finds the files of a pattern, again and again, at a cost that follows what has changed.
//!
//! A local folder's own time changes whenever a name is added to it, so an unchanged folder costs one
//! `stat`, and a changed one a `stat` only for its new names. Now and then everything is listed afresh, which
//! finds files that changed in place and makes up for file systems with coarse times.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidewheel_error::{Error, Result};
use tidewheel_storage::Location;

use super::pattern::{Pattern, Verdict};
use super::stamp::FileStamp;

/// A folder is listed at every look for this long after its time was seen to change, since a second change
/// within the same tick of the file system's clock leaves that time as it was.
const SETTLING: Duration = Duration::from_millis(50);

/// Everything is listed afresh after this long, plus [`PAUSE_PER_ENTRY`] for each name.
const FULL_LISTING_PAUSE: Duration = Duration::from_secs(1);

/// About 300 times what a `stat` costs, which keeps an idle source far under 1% of a core.
const PAUSE_PER_ENTRY: Duration = Duration::from_millis(1);

/// Up to this many local folders are looked at whenever the driver asks. More get a pause between looks.
const FREE_FOLDERS: usize = 32;

/// The least pause between two looks at an object store, where each request costs money.
const REMOTE_PAUSE: Duration = Duration::from_millis(250);

/// The longest pause between two looks.
const MAX_PAUSE: Duration = Duration::from_secs(30);

/// The deepest that folders may nest, which also ends a loop of symbolic links.
const MAX_DEPTH: usize = 32;

/// The result of a look.
#[derive(Debug, Default)]
pub(super) struct Listing {
    /// All the files if it is `complete`, else those that no look has given since the last complete one.
    pub files: Vec<FileStamp>,
    pub complete: bool,
}

struct Folder {
    modified_ms: Option<i64>,
    /// When that time was first seen, until a listing has started well after it.
    unsettled_since: Option<Instant>,
    /// Its files, and the folders that are not entered.
    known: HashSet<String>,
    subfolders: Vec<String>,
}

pub(super) struct Lister {
    pattern: Arc<Pattern>,
    /// By path from the root.
    folders: HashMap<String, Folder>,
    next_look: Instant,
    next_full_listing: Instant,
    warned_of_depth: bool,
}

impl Lister {
    pub(super) fn new(pattern: Arc<Pattern>) -> Self {
        let now = Instant::now();
        Self { pattern, folders: HashMap::new(), next_look: now, next_full_listing: now, warned_of_depth: false }
    }

    /// Every file of a pattern, by name, with no warnings.
    pub(super) fn list(pattern: &Arc<Pattern>) -> Result<Vec<FileStamp>> {
        let mut files = Self { warned_of_depth: true, ..Self::new(pattern.clone()) }.look(true)?.files;
        files.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(files)
    }

    /// Looks, unless the last look was too costly to repeat so soon.
    pub(super) fn poll(&mut self) -> Result<Listing> {
        let now = Instant::now();
        if now < self.next_look { Ok(Listing::default()) } else { self.look(now >= self.next_full_listing) }
    }

    pub(super) fn look(&mut self, complete: bool) -> Result<Listing> {
        let mut listing = Listing { files: Vec::new(), complete };
        // What a failed look has found is lost, so the one after it must be complete.
        let next_full_listing = std::mem::replace(&mut self.next_full_listing, Instant::now());
        let mut before = std::mem::take(&mut self.folders);
        self.visit(String::new(), 0, &mut before, &mut listing)?;

        let now = Instant::now();
        let entries: usize = self.folders.values().map(|folder| folder.known.len() + 1).sum();
        let pause_for = |count: usize| PAUSE_PER_ENTRY.saturating_mul(u32::try_from(count).unwrap_or(u32::MAX));
        let pause = match self.pattern.root.as_local() {
            Some(_) => pause_for(self.folders.len().saturating_sub(FREE_FOLDERS)),
            None => REMOTE_PAUSE + pause_for(entries),
        };
        self.next_look = now + pause.min(MAX_PAUSE);
        self.next_full_listing =
            if complete { now + FULL_LISTING_PAUSE + pause_for(entries) } else { next_full_listing };
        Ok(listing)
    }

    fn visit(
        &mut self,
        path: String,
        depth: usize,
        before: &mut HashMap<String, Folder>,
        out: &mut Listing,
    ) -> Result<()> {
        let location = self.pattern.root.join(&path);
        if depth > MAX_DEPTH {
            return Err(Error::failed(format_args!(
                "{location} is over {MAX_DEPTH} folders deep; is it a loop of links?"
            )));
        }
        let started = Instant::now();
        let is_local = location.as_local().is_some();
        let entry = if is_local || (depth == 0 && out.complete) { location.stat()? } else { None };
        if let Some(file) = entry.as_ref().filter(|entry| !entry.is_folder) {
            if depth == 0 && !self.pattern.has_globs() {
                out.files.push(FileStamp::new(path, file));
            }
            return Ok(());
        }
        let modified_ms = entry.filter(|_| is_local).map(|entry| entry.modified_ms);
        let fresh =
            || Folder { modified_ms, unsettled_since: Some(started), known: HashSet::new(), subfolders: Vec::new() };
        let mut folder = before.remove(&path).unwrap_or_else(fresh);
        if folder.modified_ms != modified_ms || modified_ms.is_none() {
            (folder.modified_ms, folder.unsettled_since) = (modified_ms, Some(started));
        }
        if out.complete {
            folder.known.clear();
        }
        if out.complete || folder.unsettled_since.is_some() {
            self.read_folder(&location, &path, depth, &mut folder, out)?;
            folder.unsettled_since.take_if(|since| started - *since >= SETTLING);
        }
        for name in &folder.subfolders {
            self.visit(child_path(&path, name), depth + 1, before, out)?;
        }
        self.folders.insert(path, folder);
        Ok(())
    }

    fn read_folder(
        &mut self,
        location: &Location,
        path: &str,
        depth: usize,
        folder: &mut Folder,
        out: &mut Listing,
    ) -> Result<()> {
        let entries =
            location.list_where(&mut |name| !folder.known.contains(name) && self.pattern.admits(depth, name))?;
        folder.subfolders.clear();
        for entry in entries {
            match self.pattern.judge(depth, &entry.name, entry.is_folder) {
                Verdict::Take if entry.is_folder => {
                    folder.subfolders.push(entry.name);
                    continue;
                }
                Verdict::Take => out.files.push(FileStamp::new(child_path(path, &entry.name), &entry)),
                Verdict::TooDeep if !self.warned_of_depth => {
                    self.warned_of_depth = true;
                    let skipped = location.join(&entry.name);
                    tracing::warn!("the folder {skipped} is not read; set the option `recursiveFileLookup` to read it");
                }
                Verdict::TooDeep | Verdict::Skip => {}
            }
            folder.known.insert(entry.name);
        }
        Ok(())
    }
}

fn child_path(folder: &str, name: &str) -> String {
    if folder.is_empty() { name.to_owned() } else { format!("{folder}/{name}") }
}
