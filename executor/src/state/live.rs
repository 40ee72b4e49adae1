//! Reading a chain of files as the rows that it comes to.

use tidewheel_checkpoint::state;
use tidewheel_error::{Context, Result};
use tidewheel_keys::{ABSENT, KeyGroup, KeyTable};
use tidewheel_proto::StateFile;
use tidewheel_storage::Location;

use super::{REMOVED, StateRows, TableSpec, Writes};
use crate::memory::Share;

/// What to read.
pub(crate) struct Reading<'a> {
    pub folder: &'a Location,
    pub spec: &'a TableSpec,
    /// Oldest first.
    pub files: &'a [StateFile],
    /// How many key groups the checkpoint has.
    pub key_groups: u32,
    /// The table's clock.
    pub now: i64,
    /// Whether older files stand behind these, so that [`REMOVED`] rows still have something to take back.
    pub keep_removed: bool,
}

/// Gives `visit` the last version of each row that has not expired, once.
///
/// Files are read newest first, so only the keys of the newer files are remembered, and never those of the
/// oldest, which is the large one.
pub(crate) fn for_live_rows(
    reading: &Reading<'_>,
    mut memory: Share,
    mut visit: impl FnMut(StateRows) -> Result<()>,
) -> Result<()> {
    let Reading { folder, spec, files, key_groups, now, keep_removed } = *reading;
    let mut seen = KeyTable::<i64>::default();
    let (mut ids, mut unseen) = (Vec::new(), Vec::new());
    for (position, file) in files.iter().enumerate().rev() {
        memory.set(seen.bytes() + file.bytes as usize)?;
        let range = file.key_groups.unwrap_or_default();
        for batch in state::read(folder, file)? {
            let rows = spec.decode(&batch).at(|| format!("the state file {}", folder.join(&file.name)))?;
            let owned = |row: &u32| {
                let group = || KeyGroup::of(rows.keys.get(*row as usize), key_groups).0;
                range.len() == key_groups || (range.start..range.end).contains(&group())
            };
            // Taking also copies the rows out of the file's buffer, which they would otherwise keep alive.
            let mut rows = rows.take(&(0..rows.len() as u32).filter(owned).collect::<Vec<_>>())?.unexpired(now)?;
            if spec.writes == Writes::Replace {
                if position > 0 {
                    seen.intern(&rows.keys, &rows.slots, &mut ids, &mut unseen)?;
                } else {
                    seen.find(&rows.keys, &rows.slots, &mut ids);
                    unseen = (0..ids.len() as u32).filter(|&row| ids[row as usize] == ABSENT).collect();
                }
                unseen.retain(|&row| keep_removed || rows.expiries[row as usize] != REMOVED);
                if unseen.len() < rows.len() {
                    rows = rows.take(&unseen)?;
                }
            }
            if rows.len() > 0 {
                visit(rows)?;
            }
        }
    }
    Ok(())
}
