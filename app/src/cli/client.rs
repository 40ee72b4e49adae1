//! The commands that talk to a cluster.

use std::time::Duration;

use tidewheel_driver::Client;
use tidewheel_driver::web::{Detail, cluster_json, job_json};
use tidewheel_error::{Error, Result};
use tidewheel_job::Job;
use tidewheel_proto::JobEvent;
use tidewheel_proto::job_event::Event;
use tokio::runtime::Handle;

use super::args::{ClusterArgs, HealthArgs, ReportArgs, StatusArgs, StopArgs, SubmitArgs};
use super::progress_file::ProgressFile;
use super::{print, print_json, report, signals};

const HEALTH_TIMEOUT: Duration = Duration::from_secs(4);

fn connect(args: &ClusterArgs) -> Result<(Client, Handle)> {
    let network = super::network(&args.security.settings())?;
    Ok((Client::new(&network, &args.master)?, network.runtime().clone()))
}

pub(super) fn submit(job: &Job, args: &SubmitArgs) -> Result<()> {
    let (client, runtime) = connect(&args.cluster)?;
    let progress = args.launch.progress.as_deref().map(ProgressFile::check).transpose()?;
    let submission = runtime.block_on(client.submit(job, args.launch.drain))?;
    tracing::info!(
        "job `{}` {}",
        job.name,
        if submission.already_running { "was already running" } else { "is submitted" }
    );
    if !args.wait && progress.is_none() {
        return Ok(());
    }

    // A fault on this side does not harm the job, so it is followed to its end and the first fault is told then.
    let mut written = progress.as_ref().map_or(Ok(()), ProgressFile::create);
    let on_event = |event: JobEvent| {
        let outcome = match event.event {
            Some(Event::Progress(batch)) => progress.as_ref().map_or(Ok(()), |file| file.record(&batch)),
            Some(Event::Output(output)) => print(output.text),
            Some(Event::Warning(warning)) => {
                tracing::warn!("query `{}`: {warning}", event.query);
                Ok(())
            }
            None => Ok(()),
        };
        if written.is_ok() {
            written = outcome;
        }
    };
    let stop_requested = signals::stop_requested(&runtime)?;
    runtime.block_on(async {
        tokio::select! {
            ended = client.follow(&submission.id, on_event) => ended,
            () = stop_requested => {
                tracing::warn!("job `{}` goes on in the cluster; `tidewheel stop` stops it", job.name);
                std::process::exit(signals::EXIT_INTERRUPTED)
            }
        }
    })?;
    written
}

pub(super) fn list(args: &ReportArgs) -> Result<()> {
    let (client, runtime) = connect(&args.cluster)?;
    let cluster = runtime.block_on(client.list())?;
    if args.json {
        print_json(&cluster.jobs.iter().map(|job| job_json(job, cluster.now_ms, Detail::Summary)).collect())
    } else {
        print(report::jobs(&cluster))
    }
}

pub(super) fn status(args: &StatusArgs) -> Result<()> {
    let (client, runtime) = connect(&args.report.cluster)?;
    let Some(name) = &args.job_name else {
        let cluster = runtime.block_on(client.list())?;
        return if args.report.json {
            print_json(&cluster_json(&cluster, Detail::Summary))
        } else {
            print(format!("{}\n{}", report::members(&cluster), report::jobs(&cluster)))
        };
    };
    let cluster = runtime.block_on(client.status(name))?;
    let job = cluster.jobs.first().ok_or_else(|| Error::internal("the driver's reply holds no job"))?;
    if !args.report.json {
        return print(report::job(job, cluster.now_ms));
    }
    let (mut object, mut members) =
        (job_json(job, cluster.now_ms, Detail::Reports), cluster_json(&cluster, Detail::Summary));
    for field in ["leader", "drivers", "executors"] {
        object[field] = members[field].take();
    }
    print_json(&object)
}

pub(super) fn stop(args: &StopArgs) -> Result<()> {
    let (client, runtime) = connect(&args.report.cluster)?;
    let job = runtime.block_on(client.stop(&args.job_name, args.drain))?;
    let now_ms = chrono::Utc::now().timestamp_millis();
    if args.report.json {
        print_json(&job_json(&job, now_ms, Detail::Summary))
    } else {
        print(report::job(&job, now_ms))
    }
}

pub(super) fn health(args: &HealthArgs) -> Result<()> {
    let network = super::network(&args.security.settings())?;
    let check = tidewheel_rpc::check_health(&args.address, network.connect(&args.address)?, HEALTH_TIMEOUT);
    network.runtime().block_on(check)?;
    print("serving\n")
}
