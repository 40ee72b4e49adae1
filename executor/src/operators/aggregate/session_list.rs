//! Each key's sessions, as a linked list in one vector.

use tidewheel_keys::ABSENT;

/// Where a session is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Life {
    Open,
    /// It was merged into the session at `next`.
    Absorbed,
    /// It is out of its key's list.
    Closed,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Session {
    /// It never changes, and with the key it names the session in stored state. A row that comes before a session
    /// and reaches it starts a new one, which absorbs it.
    pub start: i64,
    pub end: i64,
    pub key: u32,
    /// The key's next older session.
    next: u32,
    pub life: Life,
    /// Whether an earlier batch stored it.
    pub stored: bool,
}

/// A key's open sessions never touch, and are listed newest first, where input in order finds its own at once.
#[derive(Default)]
pub(super) struct SessionList {
    pub sessions: Vec<Session>,
    /// By key id.
    newest: Vec<u32>,
    free: Vec<u32>,
    pub open: usize,
    /// The sessions that [`add`](Self::add) has started, for the caller to take.
    pub started: Vec<u32>,
    /// Those that it has absorbed, likewise.
    pub absorbed: Vec<u32>,
}

impl SessionList {
    /// Gets ready for rows of these keys. Reading their sessions in a loop with no branches lets the cache
    /// misses overlap, where in [`add`](Self::add) each would wait for the last.
    pub(super) fn prepare(&mut self, keys: &[u32], key_limit: usize) {
        self.newest.resize(self.newest.len().max(key_limit), ABSENT);
        if let Some(last) = self.sessions.len().checked_sub(1) {
            let ends = keys.iter().map(|&key| self.sessions[last.min(self.newest[key as usize] as usize)].end);
            std::hint::black_box(ends.fold(0, |all, end| all ^ end));
        }
    }

    /// The session that holds `start..end`, merged with any that it touches.
    #[inline]
    pub(super) fn add(&mut self, key: u32, start: i64, mut end: i64) -> u32 {
        let (mut newer, mut at) = (ABSENT, self.newest[key as usize]);
        while let Some(session) = self.sessions.get(at as usize)
            && session.start > end
        {
            (newer, at) = (at, session.next);
        }
        let (first, absorbed_before) = (at, self.absorbed.len());
        while let Some(session) = self.sessions.get(at as usize)
            && session.start > start
        {
            end = end.max(session.end);
            self.absorbed.push(at);
            at = session.next;
        }
        match self.sessions.get_mut(at as usize) {
            Some(session) if session.end >= start => session.end = session.end.max(end),
            _ => at = self.start(Session { start, end, key, next: at, life: Life::Open, stored: false }),
        }
        if at != first {
            *self.link(key, newer) = at;
            for &id in &self.absorbed[absorbed_before..] {
                let session = &mut self.sessions[id as usize];
                (session.life, session.next) = (Life::Absorbed, at);
                self.open -= 1;
            }
        }
        at
    }

    fn start(&mut self, session: Session) -> u32 {
        let id = self.free.pop().unwrap_or(self.sessions.len() as u32);
        match self.sessions.get_mut(id as usize) {
            Some(unused) => *unused = session,
            None => self.sessions.push(session),
        }
        self.open += 1;
        self.started.push(id);
        id
    }

    /// What points to the session after `newer`, or to the key's newest.
    fn link(&mut self, key: u32, newer: u32) -> &mut u32 {
        self.sessions.get_mut(newer as usize).map_or(&mut self.newest[key as usize], |session| &mut session.next)
    }

    /// The open session that an absorbed one is now part of.
    pub(super) fn survivor(&mut self, id: u32) -> u32 {
        let mut at = id;
        while self.sessions[at as usize].life == Life::Absorbed {
            at = self.sessions[at as usize].next;
        }
        self.sessions[id as usize].next = at;
        at
    }

    /// Closes all of a key's sessions whose end is over. Returns whether that leaves it none.
    pub(super) fn close(&mut self, key: u32, is_over: impl Fn(i64) -> bool) -> bool {
        let (mut newer, mut at) = (ABSENT, self.newest[key as usize]);
        while let Some(session) = self.sessions.get_mut(at as usize) {
            if is_over(session.end) {
                session.life = Life::Closed;
                self.open -= 1;
            } else {
                newer = at;
            }
            at = session.next;
        }
        *self.link(key, newer) = ABSENT;
        newer == ABSENT
    }

    /// Lets these ids, which are absorbed or closed, be used again.
    pub(super) fn release(&mut self, ids: &[u32]) {
        self.free.extend(ids.iter().rev());
    }

    pub(super) fn bytes(&self) -> usize {
        self.sessions.capacity() * size_of::<Session>() + (self.newest.capacity() + self.free.capacity()) * 4
    }
}
