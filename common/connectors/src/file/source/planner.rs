//! Decides which files each batch reads.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant};

use tidewheel_error::Result;

use super::offsets::{Files, Position};
use super::seen::{Novelty, Seen};
use super::{FileSource, Limit};
use crate::file::listing::{Lister, Listing};
use crate::file::stamp::FileStamp;
use crate::format::Compression;
use crate::{Admission, Backlog, SourcePlanner, versioned};

/// The most files in a batch that may leave some for later, which bounds its record in the log.
const MAX_BATCH_FILES: usize = 200_000;

/// Under `latestFirst` a newer file goes ahead of the backlog. This, for each waiting file, is how long the
/// source goes without looking for one.
const LATEST_FIRST_PAUSE: Duration = Duration::from_micros(100);

/// How many changed files one listing warns of by name.
const MAX_NAMED_CHANGES: usize = 10;

/// The files that wait for a batch, in the order in which they will be taken.
#[derive(Default)]
struct Queue {
    order: BTreeSet<(i64, String)>,
    files: HashMap<String, FileStamp>,
    bytes: u64,
}

impl Queue {
    /// Does nothing if the file is waiting already.
    fn push(&mut self, file: FileStamp, latest_first: bool) {
        if !self.files.contains_key(&file.name) {
            let rank = if latest_first { file.modified_ms.saturating_neg() } else { file.modified_ms };
            self.order.insert((rank, file.name.clone()));
            self.bytes += file.len;
            self.files.insert(file.name.clone(), file);
        }
    }

    fn pop_if(&mut self, fits: impl FnOnce(&FileStamp) -> bool) -> Option<FileStamp> {
        self.files.get(&self.order.first()?.1).filter(|file| fits(file))?;
        let file = self.files.remove(&self.order.pop_first()?.1)?;
        self.bytes -= file.len;
        Some(file)
    }
}

pub(super) struct Planner {
    source: FileSource,
    term: u64,
    lister: Lister,
    last_look: Option<Instant>,
    /// Whether the end of the input has been fixed.
    is_stopped: bool,
    seen: Seen,
    queue: Queue,
    next_log_offset: u64,
    /// Ranges of an earlier run, which may have stopped before it cleaned them up.
    inherited: Vec<Files>,
    /// How many files may be too old without a warning: those forgotten, and those warned of.
    explained_old_files: u64,
}

impl Planner {
    pub(super) fn new(source: FileSource, term: u64, position: Position) -> Result<Self> {
        let pattern = &source.dataset.pattern;
        let mut seen = Seen::new(source.name_only, source.max_age_ms, position.forgotten_until_ms);
        let prefix = format!("{}/", pattern.root.to_string().trim_end_matches('/'));
        for group in position.groups() {
            let root = group.root(pattern)?;
            for file in &group.files {
                if root == pattern.root {
                    seen.insert(&file.name, file);
                } else {
                    // The job's path has changed, and may still take in this file.
                    let path = root.join(&file.name).to_string();
                    seen.insert(path.strip_prefix(&prefix).unwrap_or(&path), file);
                }
            }
        }
        Ok(Self {
            term,
            lister: Lister::new(pattern.clone()),
            last_look: None,
            is_stopped: false,
            seen,
            queue: Queue::default(),
            next_log_offset: position.next_log_offset(),
            explained_old_files: position.forgotten,
            inherited: if source.cleaner.is_some() { position.recent } else { Vec::new() },
            source,
        })
    }

    /// A backlog that fills the next batch is not listed again.
    fn should_look(&self, limit: Option<Limit>) -> bool {
        let waiting = self.queue.files.len();
        let has_room = limit.is_none_or(|limit| limit.allows(waiting as u64 + 1, self.queue.bytes));
        let pause = LATEST_FIRST_PAUSE.saturating_mul(u32::try_from(waiting).unwrap_or(u32::MAX));
        let may_be_overtaken = self.source.latest_first && self.last_look.is_none_or(|last| last.elapsed() >= pause);
        !self.is_stopped && (has_room || may_be_overtaken)
    }

    fn absorb(&mut self, listing: Listing) {
        let root = &self.source.dataset.pattern.root;
        if listing.complete {
            self.queue = Queue::default();
            if self.last_look.is_none() && listing.files.is_empty() && root.as_local().is_none() {
                tracing::warn!("there are no files in {root} yet");
            }
        }
        let (mut changed, mut too_old, mut newest_old) = (0, 0, None::<FileStamp>);
        for file in listing.files {
            match self.seen.judge(&file) {
                Novelty::New => self.queue.push(file, self.source.latest_first),
                Novelty::Taken => {}
                Novelty::Changed => {
                    changed += 1;
                    if changed <= MAX_NAMED_CHANGES {
                        let path = root.join(&file.name);
                        tracing::warn!(
                            "{path} changed after it was read, and no later batch takes it; give new data a new name"
                        );
                    }
                }
                Novelty::TooOld => {
                    too_old += 1;
                    newest_old = newest_old.filter(|newest| newest.modified_ms > file.modified_ms).or(Some(file));
                }
            }
        }
        if changed > MAX_NAMED_CHANGES {
            tracing::warn!("{} more files in {root} changed after they were read", changed - MAX_NAMED_CHANGES);
        }
        // A complete listing also shows the files that were read and then forgotten.
        let explained = if listing.complete { self.explained_old_files + self.seen.swept() } else { 0 };
        if let Some(file) = newest_old.filter(|_| too_old > explained) {
            self.explained_old_files += too_old - explained;
            tracing::warn!(
                "{} files, such as {}, are not read, being older than the newest one read by more than `maxFileAge`",
                too_old - explained,
                root.join(&file.name)
            );
        }
        self.last_look = Some(Instant::now());
    }

    fn take(&mut self, admission: Admission) -> Vec<FileStamp> {
        let root = &self.source.dataset.pattern.root;
        let (mut files, mut bytes, mut requeued) = (Vec::new(), 0, HashSet::new());
        let fits = |count: usize, bytes: u64| {
            let within_limit = self.source.limit.is_none_or(|limit| limit.allows(count as u64, bytes));
            admission == Admission::All || (within_limit && count <= MAX_BATCH_FILES)
        };
        while let Some(mut file) = self.queue.pop_if(|next| fits(files.len() + 1, bytes + next.len)) {
            // A file may have waited long since it was listed. A fault in looking at it is left for its reader to report.
            let location = root.join(&file.name);
            if location.as_local().is_some() {
                match location.stat() {
                    Ok(None) if root.stat().is_ok_and(|root| root.is_some()) => continue,
                    Ok(Some(entry)) if !file.matches(&entry) => {
                        file = FileStamp::new(file.name, &entry);
                        if requeued.insert(file.name.clone()) {
                            self.queue.push(file, self.source.latest_first);
                            continue;
                        }
                    }
                    _ => {}
                }
                if self.source.dataset.format.is_line_by_line() && Compression::is_plain(&location) {
                    file.tail_hash = file.hash_tail(&location).ok().flatten();
                }
            }
            self.seen.insert(&file.name, &file);
            bytes += file.len;
            files.push(file);
        }
        files
    }
}

impl SourcePlanner for Planner {
    fn stop_at_available(&mut self, _now_ms: i64) -> Result<()> {
        let listing = self.lister.look(true)?;
        self.absorb(listing);
        self.is_stopped = true;
        Ok(())
    }

    fn next_range(&mut self, admission: Admission, _now_ms: i64) -> Result<Option<Vec<u8>>> {
        if self.should_look(self.source.limit.filter(|_| admission == Admission::Limited)) {
            let listing = self.lister.poll()?;
            self.absorb(listing);
        }
        let files = self.take(admission);
        if files.is_empty() {
            return Ok(None);
        }
        let pattern = &self.source.dataset.pattern;
        let (root, root_spelling) = (pattern.root.to_string(), pattern.spelling.clone());
        let range = Files { log_offset: self.next_log_offset, root, root_spelling, files, term: self.term };
        self.next_log_offset += 1;
        Ok(Some(versioned::encode(&range)))
    }

    fn committed(&mut self, range: &[u8]) -> Result<()> {
        let Some(cleaner) = &self.source.cleaner else { return Ok(()) };
        let range = Files::from_bytes(range)?;
        let log_offset = range.log_offset;
        for range in self.inherited.extract_if(.., |earlier| earlier.log_offset < log_offset).chain([range]) {
            cleaner.clean(&range.root(&self.source.dataset.pattern)?, &range.files);
        }
        Ok(())
    }

    fn backlog(&self) -> Backlog {
        let metrics = vec![("numBytesOutstanding".to_owned(), self.queue.bytes.to_string())];
        Backlog { amount: self.queue.files.len() as u64, unit: "files", metrics }
    }
}
