//! `tidewheel run`.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use tidewheel_driver::web::WebServer;
use tidewheel_driver::{Executors, JobHandle, Listener, RunOptions};
use tidewheel_error::{Error, Result};
use tidewheel_job::Job;
use tidewheel_plan::Extensions;
use tidewheel_rpc::{Network, Security};

use super::args::{LogFormat, RunArgs};
use super::children::Children;
use super::progress_bar::Backlog;
use super::progress_file::ProgressFile;
use super::signals;
use crate::machine;

/// How often the progress bar moves, and faults outside the job are looked for.
const TICK: Duration = Duration::from_millis(200);

pub(super) fn run(job: Job, args: &RunArgs, extensions: &Extensions, log_format: LogFormat) -> Result<()> {
    let security = args.security.settings();
    let network = super::network(&security)?;
    let runtime = network.runtime().clone();
    let stop_requested = signals::stop_requested(&runtime)?;

    // Whatever the command line gets wrong is refused here, before the job writes anything.
    let web = args.ui.as_deref().map(|address| WebServer::bind(address, &security, &network)).transpose()?;
    let progress = args.launch.progress.as_deref().map(ProgressFile::check).transpose()?.map(Arc::new);

    let (give_up, faults) = mpsc::channel();
    let listener = progress.clone().map(|file| record_to(file, give_up.clone()));
    let cores = args.resources.cores.unwrap_or_else(machine::cores);
    let memory = args.resources.memory.or_else(machine::default_memory);
    let mut own_executor = None;
    let (executors, network) = match args.executors {
        None => {
            let executor = own_executor.insert(machine::executor(extensions, &network, cores, memory));
            (Executors::InProcess { executor: Arc::new(executor.clone()), cores }, network)
        }
        Some(count) => {
            // Other users of this machine can reach loopback too.
            let security = Security { token: Some(uuid::Uuid::new_v4().simple().to_string()), ..security };
            let network = Network::new(&security, runtime.clone())?;
            let children = Children { count, cores, memory, security, log_format, give_up };
            (Executors::Processes { count, spawn: Box::new(move |master| children.start(master)) }, network)
        }
    };
    let options = RunOptions {
        extensions: extensions.clone(),
        executors,
        network,
        drain: args.launch.drain,
        clock: None,
        listener,
    };
    let backlog = Backlog::on_terminal(&job, own_executor);
    let handle = tidewheel_driver::run(job, options)?;

    let stopper = handle.clone();
    runtime.spawn(async move {
        stop_requested.await;
        tracing::info!("stopping after the current batch; Ctrl-C again exits at once");
        stopper.stop();
    });
    let served = web.map_or(Ok(()), |web| web.serve(handle.observer()));
    if let Err(error) = served.and_then(|()| progress.map_or(Ok(()), |file| file.create())) {
        handle.abort(error);
    }
    let outcome = watch(&handle, &faults, backlog);
    // The system frees a large state at once, where dropping it would take its time.
    std::mem::forget(handle);
    outcome
}

fn record_to(file: Arc<ProgressFile>, give_up: Sender<Error>) -> Listener {
    Arc::new(move |progress| {
        if let Err(error) = file.record(progress) {
            // The receiver lives until the job has ended.
            let _ = give_up.send(error);
        }
    })
}

/// Waits for the job's end.
fn watch(job: &JobHandle, faults: &Receiver<Error>, mut backlog: Option<Backlog>) -> Result<()> {
    loop {
        match (job.wait_timeout(TICK), faults.try_recv().ok()) {
            (Some(Ok(())), Some(fault)) => return Err(fault),
            (Some(outcome), _) => return outcome,
            (None, Some(fault)) => job.abort(fault),
            (None, None) => {}
        }
        if let Some(backlog) = &mut backlog {
            backlog.update(&job.status());
        }
    }
}
