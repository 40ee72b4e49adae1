//! `tidewheel driver` and `tidewheel executor`.

use std::collections::BTreeMap;

use tidewheel_driver::web::WebServer;
use tidewheel_driver::{Driver, DriverOptions};
use tidewheel_error::{Error, Result};
use tidewheel_executor::ServeOptions;
use tidewheel_plan::Extensions;

use super::args::{DriverArgs, ExecutorArgs};
use super::{children, signals};
use crate::machine;

pub(super) fn driver(args: DriverArgs, extensions: &Extensions) -> Result<()> {
    let DriverArgs { id, listen, data_dir, peers: listed, ui, security } = args;
    let mut peers = BTreeMap::new();
    for (id, address) in listed {
        if peers.insert(id, address).is_some() {
            return Err(Error::refused(format_args!("--peers names driver {id} twice")));
        }
    }
    let security = security.settings();
    let network = super::network(&security)?;
    let runtime = network.runtime().clone();
    let stop_requested = signals::stop_requested(&runtime)?;
    let web = ui.map(|address| WebServer::bind(&address, &security, &network)).transpose()?;
    let driver = Driver::start(DriverOptions { id, listen, data_dir, peers, extensions: extensions.clone(), network })?;
    web.map_or(Ok(()), |web| web.serve(driver.observer()))?;
    runtime.block_on(driver.run_until(stop_requested))
}

pub(super) fn executor(args: ExecutorArgs, extensions: &Extensions) -> Result<()> {
    let ExecutorArgs { listen, advertise, attached, resources, cluster } = args;
    if attached {
        children::exit_with_parent()?;
    }
    let network = super::network(&cluster.security.settings())?;
    let runtime = network.runtime().clone();
    let stop_requested = signals::stop_requested(&runtime)?;
    let cores = resources.cores.unwrap_or_else(machine::cores);
    let memory_limit = resources.memory.or_else(machine::default_memory);
    let executor = machine::executor(extensions, &network, cores, memory_limit);
    let (masters, extensions) = (cluster.master, extensions.clone());
    let options = ServeOptions { listen, advertise, masters, cores, memory_limit, extensions, network };
    runtime.block_on(tidewheel_executor::serve(executor, options, stop_requested))
}
