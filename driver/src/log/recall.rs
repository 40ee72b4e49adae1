//! How a driver with an empty disk joins its group.
//!
//! It cannot tell a new group from a lost disk. If it lost one, it has forgotten votes that it gave and entries
//! that it acknowledged, and must not act until it has them back. So it first asks the others.

use tidewheel_proto::{Catalog, LogWrite, Recollection};

use super::{Replica, founding_write};

impl Replica {
    /// This driver's answer to one that has an empty disk.
    pub fn recollection(&self) -> Recollection {
        let role = self.role();
        Recollection { term: role.term, log: role.leading().map(|_| self.whole_log()) }
    }
}

/// The log that `driver` may start from, given the answers of other voters, or `None` if it has to ask again.
///
/// `waited` says that an election which the driver voted in before it lost its disk would be over by now.
pub(crate) fn recall(driver: u64, voters: &[u64], answers: Vec<Recollection>, waited: bool) -> Option<LogWrite> {
    let majority = voters.len() / 2 + 1;
    let term = answers.iter().map(|answer| answer.term).max().unwrap_or(0);
    let heard_enough = waited || answers.len() + 1 == voters.len();
    if term == 0 {
        let founders = answers.len() + 1;
        return (heard_enough && founders >= majority)
            .then(|| founding_write(driver, voters.to_vec(), &Catalog::default()));
    }
    // A majority that leaves this driver out overlaps every majority that it was once part of, so `term` is the
    // latest that it can have acted in. That term's leader holds every entry of this driver's that still matters.
    if !heard_enough || answers.iter().filter(|answer| answer.term > 0).count() < majority {
        return None;
    }
    let log = answers.into_iter().find_map(|answer| answer.log.filter(|log| log.term == term))?;
    Some(LogWrite { driver, ..log })
}
