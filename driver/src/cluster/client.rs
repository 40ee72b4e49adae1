//! Calling a cluster, through changes of leader.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_job::Job;
use tidewheel_proto::control_client::ControlClient;
use tidewheel_proto::job_event::Event;
use tidewheel_proto::{
    ClusterStatus, DescribeRequest, Failure, FollowRequest, JobEvent, JobStatus, StopJobRequest, SubmitRequest,
};
use tidewheel_rpc::{Channel, Network, call_error, check_health};
use tonic::{Response, Status};

use super::control;
use super::leader::no_such_job;

/// How long a call keeps trying while no driver can answer it.
const PATIENCE: Duration = Duration::from_secs(10);
/// The same while following a job, which should outlast a restart of the whole cluster.
const FOLLOWING_PATIENCE: Duration = Duration::from_secs(300);
const RETRY_DELAY: Duration = Duration::from_millis(50);
/// While a call is under way its driver is checked this often, and given up if it does not answer in time.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
const WATCH_TIMEOUT: Duration = Duration::from_secs(2);

/// A client of a cluster. Any driver will do, and each call tries them in turn.
pub struct Client {
    masters: Vec<(String, Channel)>,
    /// The driver to try first, which is the last that answered.
    preferred: AtomicUsize,
}

/// A job that a cluster has taken.
#[derive(Clone, Debug)]
pub struct Submission {
    /// What to [`follow`](Client::follow) it by.
    pub id: String,
    /// The very same job was running already, and nothing new was started.
    pub already_running: bool,
}

impl Client {
    /// A client of the drivers at these addresses. It connects when it is first used.
    pub fn new(network: &Network, masters: &[String]) -> Result<Self> {
        if masters.is_empty() {
            return Err(Error::refused("--master needs the address of at least one driver"));
        }
        let masters = masters.iter().map(|address| Ok((address.clone(), network.connect(address)?)));
        Ok(Self { masters: masters.collect::<Result<_>>()?, preferred: AtomicUsize::new(0) })
    }

    /// Hands a job to the cluster. However many tries that takes, it starts once.
    pub async fn submit(&self, job: &Job, drain: bool) -> Result<Submission> {
        let request = SubmitRequest { submission: uuid::Uuid::new_v4().to_string(), job: job.to_json()?, drain };
        let reply =
            self.call(PATIENCE, &request, |mut driver, request| async move { driver.submit(request).await }).await?;
        check(reply.failure).map(|()| Submission { id: reply.submission, already_running: reply.already_running })
    }

    /// Gives each of a job's events to `on_event` until the job ends, and then ends as `run` would have.
    pub async fn follow(&self, submission: &str, mut on_event: impl FnMut(JobEvent)) -> Result<()> {
        let mut request = FollowRequest { submission: submission.to_owned(), cursor: None };
        // By query and kind of event: the first batch that is no repeat.
        let mut heard = BTreeMap::new();
        loop {
            let call = |mut driver: ControlClient<_>, request| async move { driver.follow(request).await };
            let reply = self.call(FOLLOWING_PATIENCE, &request, call).await?;
            if reply.missed > 0 {
                let warning = format!("{} events came too fast or too early to be shown here", reply.missed);
                on_event(JobEvent { query: String::new(), event: Some(Event::Warning(warning)) });
            }
            for event in reply.events {
                let (is_output, batch) = match &event.event {
                    Some(Event::Progress(progress)) => (false, progress.batch),
                    Some(Event::Output(output)) => (true, output.batch),
                    _ => {
                        on_event(event);
                        continue;
                    }
                };
                let next = heard.entry((event.query.clone(), is_output)).or_insert(batch);
                if batch >= *next {
                    *next = batch + 1;
                    on_event(event);
                }
            }
            if reply.ended {
                return check(reply.failure);
            }
            request.cursor = reply.cursor;
        }
    }

    /// The cluster and all its jobs, with the last report of each query.
    pub async fn list(&self) -> Result<ClusterStatus> {
        self.describe(DescribeRequest { job: None, history: 1 }).await
    }

    /// The cluster with just this job, and all the reports that are kept of it.
    pub async fn status(&self, job: &str) -> Result<ClusterStatus> {
        let status = self.describe(DescribeRequest { job: Some(job.to_owned()), history: u32::MAX }).await?;
        if status.jobs.is_empty() { Err(no_such_job(job)) } else { Ok(status) }
    }

    /// Stops a job after its current batch, or drains it, and waits until its checkpoint is free.
    pub async fn stop(&self, job: &str, drain: bool) -> Result<JobStatus> {
        let request = StopJobRequest { job: job.to_owned(), drain };
        let reply =
            self.call(PATIENCE, &request, |mut driver, request| async move { driver.stop_job(request).await }).await?;
        check(reply.failure)?;
        match self.follow(&reply.submission, drop).await {
            Err(error) if error.kind() == ErrorKind::Transient => Err(error),
            // If the job failed, its status says so.
            _ => self.status(job).await?.jobs.pop().ok_or_else(|| no_such_job(job)),
        }
    }

    async fn describe(&self, request: DescribeRequest) -> Result<ClusterStatus> {
        self.call(PATIENCE, &request, |mut driver, request| async move { driver.describe(request).await }).await
    }

    async fn call<T: Clone, R, F: Future<Output = Result<Response<R>, Status>>>(
        &self,
        patience: Duration,
        request: &T,
        call: impl Fn(ControlClient<Channel>, T) -> F,
    ) -> Result<R> {
        let (mut failing_since, mut errors) = (None, BTreeMap::new());
        loop {
            let position = self.preferred.load(Ordering::Relaxed) % self.masters.len();
            let (address, channel) = &self.masters[position];
            let name = format!("the driver at {address}");
            let error = tokio::select! {
                reply = call(control::client(channel), request.clone()) => match reply {
                    Ok(reply) => return Ok(reply.into_inner()),
                    Err(status) => call_error(&name, &status),
                },
                error = watch(&name, channel) => error,
            };
            if error.kind() != ErrorKind::Transient {
                return Err(error);
            }
            errors.insert(position, error.to_string());
            if failing_since.get_or_insert_with(Instant::now).elapsed() > patience {
                return Err(Error::transient(Vec::from_iter(errors.into_values()).join("; ")));
            }
            self.preferred.store(position + 1, Ordering::Relaxed);
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }
}

/// Ends when a driver stops answering. A frozen one would otherwise hold a call until its connection timed out.
async fn watch(name: &str, channel: &Channel) -> Error {
    loop {
        tokio::time::sleep(WATCH_INTERVAL).await;
        if let Err(error) = check_health(name, channel.clone(), WATCH_TIMEOUT).await {
            return error;
        }
    }
}

fn check(failure: Option<Failure>) -> Result<()> {
    failure.map_or(Ok(()), |failure| Err(failure.into()))
}
