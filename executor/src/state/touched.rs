//! The ids that a batch has changed.

/// A set of ids that costs only as much to list as it holds.
#[derive(Default)]
pub(crate) struct Touched {
    bits: Vec<u64>,
    /// The positions of the words of `bits` that are not zero.
    words: Vec<u32>,
}

impl Touched {
    #[inline]
    pub(crate) fn insert(&mut self, id: u32) {
        let word = id as usize / 64;
        if word >= self.bits.len() {
            self.bits.resize(word + 1, 0);
        }
        if self.bits[word] == 0 {
            self.words.push(word as u32);
        }
        self.bits[word] |= 1 << (id % 64);
    }

    /// Empties the set. The ids come in order, so reading their state goes through memory front to back.
    pub(crate) fn take(&mut self) -> Vec<u32> {
        self.words.sort_unstable();
        let mut ids = Vec::new();
        for word in self.words.drain(..) {
            let mut bits = std::mem::take(&mut self.bits[word as usize]);
            while bits != 0 {
                ids.push(word * 64 + bits.trailing_zeros());
                bits &= bits - 1;
            }
        }
        ids
    }
}
