use std::collections::BTreeMap;
use std::path::Path;

use tidewheel_plan::Extensions;
use tidewheel_rpc::{Network, Security};
use tokio::runtime::Runtime;

use super::{Driver, DriverOptions};

fn options(id: u64, group: &[u64], folder: &Path, runtime: &Runtime) -> DriverOptions {
    // Holding no port, these addresses are never called.
    let peers: BTreeMap<_, _> = group.iter().map(|&id| (id, "127.0.0.1:0".to_owned())).collect();
    let network = Network::new(&Security::default(), runtime.handle().clone()).unwrap();
    let (listen, data_dir) = ("127.0.0.1:0".to_owned(), folder.to_owned());
    DriverOptions { id, listen, data_dir, peers, extensions: Extensions::default(), network }
}

#[test]
fn a_driver_refuses_a_wrong_group_and_another_drivers_folder() {
    let (runtime, folder) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
    let refusal =
        |id, group: &[u64]| Driver::start(options(id, group, folder.path(), &runtime)).err().unwrap().to_string();
    assert!(refusal(0, &[]).contains("1 or more"));
    assert!(refusal(4, &[1, 2, 3]).contains("lacks this one"));
    assert!(refusal(1, &[1, 2]).contains("1, 3 or 5"));

    let driver = Driver::start(options(1, &[], folder.path(), &runtime)).unwrap();
    assert!(refusal(1, &[]).contains("in use"));
    let observer = driver.observer();
    let elected = async {
        while observer.status(0).await.leader.is_none() {
            tokio::time::sleep(crate::log::TICK).await;
        }
    };
    runtime.block_on(driver.run_until(elected)).unwrap();
    assert!(refusal(2, &[]).contains("holds the log of driver 1"));
    assert!(refusal(1, &[1, 2, 3]).contains("not its ids"));
}
