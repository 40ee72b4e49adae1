//! The executors that there are, as their heartbeats and this driver's calls to them tell.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tidewheel_error::{Error, Result};
use tidewheel_proto::executor_server::Executor;
use tidewheel_proto::executor_status::State;
use tidewheel_proto::membership_server::{Membership, MembershipServer};
use tidewheel_proto::{ExecutorStatus, HeartbeatReply, HeartbeatRequest};
use tidewheel_rpc::{Channel, Network, check_health};
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use crate::clock::system_ms;
use crate::placement::Candidate;

/// Silence is counted in rounds, not by the clock, so that a driver that was itself paused blames nobody.
const ROUND: Duration = Duration::from_millis(250);
/// An executor is lost after this many rounds with no heartbeat.
const SILENT_ROUNDS: u32 = 6;
/// A lost executor is listed for this many rounds, which is ten minutes.
const REMEMBERED_ROUNDS: u32 = 2400;
const HEALTH_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_EXECUTORS: usize = 4096;
const MAX_CORES: u32 = 4096;

/// Every executor that this driver knows.
pub(crate) struct Pool {
    entries: Mutex<Vec<Entry>>,
    live: watch::Sender<Vec<(Candidate, Arc<Member>)>>,
}

struct Entry {
    member: Arc<Member>,
    status: ExecutorStatus,
    silent_rounds: u32,
}

/// One executor process.
pub(crate) struct Member {
    pub address: String,
    pub incarnation: String,
    pub link: Link,
    /// How many queries have work placed on it.
    leases: AtomicUsize,
}

/// How an executor is called.
pub(crate) enum Link {
    InProcess(Arc<dyn Executor>),
    Remote(Channel),
}

/// A query's use of an executor. One that is leaving stays until none is left.
pub(crate) struct Lease(pub Arc<Member>);

impl Lease {
    pub fn new(member: Arc<Member>) -> Self {
        member.leases.fetch_add(1, Ordering::SeqCst);
        Self(member)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.leases.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Pool {
    /// A pool of just this executor.
    pub fn in_process(executor: Arc<dyn Executor>, cores: usize) -> Arc<Self> {
        let pool = Self::empty();
        let cores = u32::try_from(cores).unwrap_or(MAX_CORES);
        let beat = HeartbeatRequest { address: "local".into(), cores, ..HeartbeatRequest::default() };
        pool.admit(beat, Link::InProcess(executor), Ok(()));
        pool
    }

    /// A pool that executors join by heartbeat.
    pub fn remote(network: &Network) -> Arc<Self> {
        let pool = Self::empty();
        network.runtime().spawn(count_silence(Arc::downgrade(&pool)));
        pool
    }

    fn empty() -> Arc<Self> {
        Arc::new(Self { entries: Mutex::default(), live: watch::Sender::default() })
    }

    /// The service that takes heartbeats. It tells executors of the other `drivers`, and whether this one `leads`.
    pub fn service(
        self: &Arc<Self>,
        network: &Network,
        drivers: Vec<String>,
        leads: impl Fn() -> bool + Send + Sync + 'static,
    ) -> MembershipServer<impl Membership> {
        MembershipServer::new(Registrar {
            pool: self.clone(),
            network: network.clone(),
            drivers,
            leads: Box::new(leads),
        })
    }

    /// Follows those that are not lost, in order of address.
    pub fn watch(&self) -> watch::Receiver<Vec<(Candidate, Arc<Member>)>> {
        self.live.subscribe()
    }

    pub fn statuses(&self) -> Vec<ExecutorStatus> {
        let status = |entry: &Entry| match entry.member.link {
            Link::InProcess(_) => ExecutorStatus { last_heartbeat_ms: system_ms(), ..entry.status.clone() },
            Link::Remote(_) => entry.status.clone(),
        };
        self.entries.lock().iter().map(status).collect()
    }

    /// Takes an executor out until it has sent a heartbeat and answered a call again.
    pub fn lose(&self, member: &Member, error: &Error) {
        self.change(|entries| {
            entries.iter_mut().filter(|entry| std::ptr::eq(&*entry.member, member)).for_each(|entry| entry.lose(error));
        });
    }

    /// Notes the heartbeat of a live executor, and says whether it is in use. Any other has yet to be admitted.
    fn note(&self, beat: &HeartbeatRequest) -> Option<bool> {
        self.change(|entries| {
            let entry =
                entries.iter_mut().find(|entry| entry.member.incarnation == beat.incarnation && entry.is_live())?;
            (entry.silent_rounds, entry.status.last_heartbeat_ms) = (0, system_ms());
            if beat.leaving {
                entry.status.set_state(State::Leaving);
            }
            Some(entry.member.leases.load(Ordering::SeqCst) > 0)
        })
    }

    fn admit(&self, beat: HeartbeatRequest, link: Link, fitness: Result<()>) {
        let HeartbeatRequest { incarnation, address, cores, memory_limit, leaving, .. } = beat;
        let status = ExecutorStatus {
            address: address.clone(),
            state: if leaving { State::Leaving } else { State::Live }.into(),
            cores: cores.clamp(1, MAX_CORES),
            memory_limit,
            last_heartbeat_ms: system_ms(),
            problem: String::new(),
        };
        let member = Arc::new(Member { address, incarnation, link, leases: AtomicUsize::new(0) });
        let mut entry = Entry { member, status, silent_rounds: 0 };
        self.change(|entries| {
            let (address, incarnation) = (entry.member.address.clone(), entry.member.incarnation.clone());
            let is_same = |other: &Entry| other.member.incarnation == incarnation;
            let is_taken = entries.iter().any(|other| other.member.address == address && other.is_live());
            if entries.iter().any(|other| is_same(other) && other.is_live()) || (is_taken && fitness.is_err()) {
                return;
            }
            entries.retain(|other| other.member.address != address && !is_same(other));
            match fitness {
                Ok(()) if matches!(entry.member.link, Link::Remote(_)) => tracing::info!("executor {address} joined"),
                Ok(()) => {}
                Err(error) => (entry.status.state, entry.status.problem) = (State::Lost.into(), error.to_string()),
            }
            if entries.len() < MAX_EXECUTORS {
                entries.insert(entries.partition_point(|other| other.member.address < address), entry);
            }
        });
    }

    fn change<T>(&self, change: impl FnOnce(&mut Vec<Entry>) -> T) -> T {
        let mut entries = self.entries.lock();
        let result = change(&mut entries);
        let live = || entries.iter().filter(|entry| entry.is_live());
        self.live.send_if_modified(|known| {
            let before = known.iter().map(|(candidate, member)| (Arc::as_ptr(member), candidate.leaving));
            let differs = !before.eq(live().map(|entry| (Arc::as_ptr(&entry.member), entry.is_leaving())));
            if differs {
                *known = live().map(|entry| (entry.candidate(), entry.member.clone())).collect();
            }
            differs
        });
        result
    }
}

impl Entry {
    fn is_live(&self) -> bool {
        self.status.state() != State::Lost
    }

    fn is_leaving(&self) -> bool {
        self.status.state() == State::Leaving
    }

    fn candidate(&self) -> Candidate {
        let Member { address, incarnation, .. } = &*self.member;
        let (cores, leaving) = (self.status.cores, self.is_leaving());
        Candidate { address: address.clone(), incarnation: incarnation.clone(), cores, leaving }
    }

    fn lose(&mut self, error: &Error) {
        if self.is_live() {
            tracing::warn!("executor {} is lost: {error}", self.member.address);
            (self.status.state, self.status.problem) = (State::Lost.into(), error.to_string());
        }
    }
}

async fn count_silence(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(ROUND).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.change(|entries| {
            entries.retain_mut(|entry| {
                entry.silent_rounds += 1;
                if entry.silent_rounds > SILENT_ROUNDS {
                    if entry.is_leaving() {
                        tracing::info!("executor {} left", entry.member.address);
                        return false;
                    }
                    entry.lose(&Error::transient(format_args!("no heartbeat for {:?}", ROUND * SILENT_ROUNDS)));
                }
                entry.silent_rounds <= REMEMBERED_ROUNDS
            });
        });
    }
}

struct Registrar {
    pool: Arc<Pool>,
    network: Network,
    drivers: Vec<String>,
    leads: Box<dyn Fn() -> bool + Send + Sync>,
}

impl Registrar {
    /// An executor gets work only once it is known that this driver can call it.
    async fn register(&self, mut beat: HeartbeatRequest, caller: Option<IpAddr>) -> Result<()> {
        if let (Ok(address), Some(caller)) = (beat.address.parse::<SocketAddr>(), caller)
            && address.ip().is_unspecified()
        {
            beat.address = SocketAddr::new(caller.to_canonical(), address.port()).to_string();
        }
        let channel = self.network.connect(&beat.address)?;
        let own = env!("CARGO_PKG_VERSION");
        let fitness = if beat.version == own {
            check_health(&beat.address, channel.clone(), HEALTH_TIMEOUT).await
        } else {
            Err(Error::refused(format_args!("it runs Tidewheel {}, and the driver runs {own}", beat.version)))
        };
        self.pool.admit(beat, Link::Remote(channel), fitness.clone());
        fitness
    }
}

#[tonic::async_trait]
impl Membership for Registrar {
    async fn heartbeat(&self, request: Request<HeartbeatRequest>) -> Result<Response<HeartbeatReply>, Status> {
        let caller = request.remote_addr().map(|address| address.ip());
        let mut reply = HeartbeatReply { leader: (self.leads)(), drivers: self.drivers.clone(), ..Default::default() };
        match self.pool.note(request.get_ref()) {
            Some(in_use) => reply.in_use = in_use,
            None => {
                let problem = self.register(request.into_inner(), caller).await.err();
                reply.problem = problem.map(|error| error.to_string()).unwrap_or_default();
            }
        }
        Ok(Response::new(reply))
    }
}
