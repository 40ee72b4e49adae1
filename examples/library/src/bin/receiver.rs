//! A custom receiver: it takes UDP datagrams, and answers each with `ok` once it is safe in the checkpoint.
//!
//! Start `cargo run --bin receiver -- run`, then type into `nc -u 127.0.0.1 9998`.

use std::io::ErrorKind::{TimedOut, WouldBlock};
use std::net::UdpSocket;
use std::process::ExitCode;
use std::time::Duration;

use tidewheel::arrow::datatypes::SchemaRef;
use tidewheel::connectors::{Inbox, Receiver, parse_schema};
use tidewheel::{Connector, Job, Query, Result, Row, Tidewheel};

#[derive(Debug)]
struct Udp {
    address: String,
    schema: SchemaRef,
}

impl Receiver for Udp {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn receive(&self, inbox: &Inbox) -> Result<()> {
        let socket = UdpSocket::bind(&self.address)?;
        // Waking now and then is how it notices that the query has stopped.
        socket.set_read_timeout(Some(Duration::from_millis(200)))?;
        let mut datagram = vec![0; 1 << 16];
        while !inbox.is_closed() {
            let (length, sender) = match socket.recv_from(&mut datagram) {
                Err(error) if matches!(error.kind(), WouldBlock | TimedOut) => continue,
                received => received?,
            };
            let text = String::from_utf8_lossy(&datagram[..length]).trim_end().to_owned();
            inbox.store(Row::to_batch(vec![(sender.to_string(), text)], &self.schema)?)?;
            socket.send_to(b"ok\n", sender)?;
        }
        Ok(())
    }
}

fn main() -> ExitCode {
    let port = std::env::var("PORT").unwrap_or("9998".into());
    let job = Job::new("datagrams")
        .checkpoint("checkpoint")
        .source("datagrams", Connector::new("udp").option("listen", format!("127.0.0.1:{port}")))
        .query(Query::new("echo", "SELECT sender, upper(text) AS text FROM datagrams").sink(Connector::new("console")));

    Tidewheel::new()
        .receiver("udp", |request| {
            let options = &request.spec.options;
            options.check_names(&[&["listen"]])?;
            Ok(Udp {
                address: options.require("listen")?.to_owned(),
                schema: parse_schema("sender STRING, text STRING")?,
            })
        })
        .job(job)
        .main()
}
