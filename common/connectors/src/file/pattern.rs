//! Which files a path names.

use std::path::Path;

use globset::{GlobBuilder, GlobMatcher};
use tidewheel_error::Result;
use tidewheel_job::ConnectorSpec;
use tidewheel_storage::Location;

use super::partition::{self, FolderValue};

pub(super) const OPTIONS: &[&str] = &["basePath", "pathGlobFilter", "recursiveFileLookup"];

const GLOB_CHARACTERS: [char; 5] = ['*', '?', '[', '{', '\\'];

/// A root, then a glob for each further level of the path, then the files in what those match.
#[derive(Debug)]
pub(super) struct Pattern {
    /// The path up to its first glob.
    pub root: Location,
    /// The root as the job spells it, which stays the same when the job's folder moves.
    pub spelling: String,
    levels: Vec<Glob>,
    name_filter: Option<Glob>,
    recursive: bool,
    /// With `basePath`, the folders between it and the root.
    above_root: Vec<FolderValue>,
    /// How many levels under the root give no columns.
    skipped_levels: usize,
}

#[derive(Debug)]
struct Glob(GlobMatcher);

impl Glob {
    fn new(text: &str) -> Result<Self, globset::Error> {
        let glob = GlobBuilder::new(text).backslash_escape(true).empty_alternates(true).build()?;
        Ok(Self(glob.compile_matcher()))
    }

    /// A name with brackets in it also matches itself.
    fn matches(&self, name: &str) -> bool {
        self.0.glob().glob() == name || self.0.is_match(name)
    }
}

/// What a pattern makes of a name in a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Take,
    Skip,
    /// A folder that only `recursiveFileLookup` would enter.
    TooDeep,
}

impl Pattern {
    pub(super) fn new(spec: &ConnectorSpec, base: &Path) -> Result<Self> {
        let path = required_path(spec)?;
        // Only the job's own text is searched for globs: the job's folder may have brackets in its name.
        let fixed =
            path.find(GLOB_CHARACTERS).map_or(path.len(), |glob| path[..glob].rfind('/').map_or(0, |at| at + 1));
        let (spelling, globs) = path.split_at(fixed);
        let spelling = if spelling.is_empty() && !path.is_empty() { "." } else { spelling };
        let root = Location::parse(spelling, base).map_err(|error| spec.error("path", error))?;
        let levels = globs.split('/').filter(|level| !level.is_empty()).map(Glob::new).collect::<Result<Vec<_>, _>>();
        let levels =
            levels.map_err(|error| spec.error("path", format_args!("{error}; put \\ before a plain bracket")))?;

        let options = &spec.options;
        let above_root = match options.get("basePath") {
            Some(text) => {
                let top = Location::parse(text, base).map_err(|error| options.error("basePath", error))?;
                let outside =
                    || options.error("basePath", format_args!("`basePath` must be {root} or a folder above it"));
                Some(folders_between(&top, &root).ok_or_else(outside)?)
            }
            None => None,
        };
        Ok(Self {
            spelling: spelling.to_owned(),
            name_filter: options.parsed("pathGlobFilter", "a glob, such as \"*.csv\"", |text| Glob::new(text).ok())?,
            recursive: options.boolean("recursiveFileLookup")?.unwrap_or(false),
            skipped_levels: if above_root.is_some() { 0 } else { levels.len() },
            above_root: above_root.unwrap_or_default(),
            levels,
            root,
        })
    }

    pub(super) fn has_globs(&self) -> bool {
        !self.levels.is_empty()
    }

    /// Whether a name, `depth` folders under the root, could count. It needs no `stat`.
    pub(super) fn admits(&self, depth: usize, name: &str) -> bool {
        match self.levels.get(depth) {
            Some(level) => level.0.glob().glob() == name || (!is_hidden(name) && level.matches(name)),
            None => !is_hidden(name),
        }
    }

    /// Judges a name that it [admits](Self::admits).
    pub(super) fn judge(&self, depth: usize, name: &str, is_folder: bool) -> Verdict {
        if is_folder {
            let enters = depth < self.levels.len() || self.recursive || partition::parse_folder(name).is_some();
            return if enters { Verdict::Take } else { Verdict::TooDeep };
        }
        let passes = self.name_filter.as_ref().is_none_or(|filter| filter.matches(name));
        if passes && depth + 1 >= self.levels.len() { Verdict::Take } else { Verdict::Skip }
    }

    /// Whether the pattern could come to name a file in `folder`, or in a folder under it.
    pub(super) fn reaches(&self, folder: &Location) -> bool {
        let Some(names) = names_between(&self.root, folder) else { return false };
        let enters = |(depth, name): (usize, &String)| {
            self.admits(depth, name) && self.judge(depth, name, true) == Verdict::Take
        };
        names.iter().enumerate().all(enters)
    }

    /// The columns that a file's folders give it. As in Spark, `recursiveFileLookup` turns them off.
    pub(super) fn folder_values(&self, name: &str) -> Vec<FolderValue> {
        if self.recursive {
            return Vec::new();
        }
        let folders = name.rsplit_once('/').map_or("", |(folders, _)| folders).split('/').skip(self.skipped_levels);
        self.above_root.iter().cloned().chain(folders.filter_map(partition::parse_folder)).collect()
    }
}

pub(super) fn required_path(spec: &ConnectorSpec) -> Result<&str> {
    let missing = || spec.error("path", format_args!("{} files need a `path`, such as path = \"data\"", spec.format));
    spec.path.as_deref().ok_or_else(missing)
}

fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || (name.starts_with('_') && !name.contains('=')) || name.ends_with("._COPYING_")
}

/// The names on the way down from `top` to `bottom`, if there is such a way.
fn names_between(top: &Location, bottom: &Location) -> Option<Vec<String>> {
    let (mut names, mut place) = (Vec::new(), bottom.clone());
    while place != *top {
        // Parents are taken by name, so one that is reached through `..` is not under `top`.
        names.push(Some(place.name().to_owned()).filter(|name| !name.is_empty())?);
        place = place.parent()?;
    }
    names.reverse();
    Some(names)
}

fn folders_between(top: &Location, bottom: &Location) -> Option<Vec<FolderValue>> {
    Some(names_between(top, bottom)?.iter().filter_map(|name| partition::parse_folder(name)).collect())
}
