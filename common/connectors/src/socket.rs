//! Lines of text from a TCP server.

use std::io::{self, ErrorKind, Read};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use tidewheel_error::{Error, Result};

use crate::receiver::lines::{self, Lines};
use crate::service::{options_of, size};
use crate::{Inbox, Receiver, Source, SourceRequest};

const DEFAULT_MAX_LINE_BYTES: usize = 16 << 20;

/// The most that is read before it is stored, and so the most that a crash can lose beyond the kernel's buffers.
const READ_BYTES: usize = 1 << 20;

/// How long a read or a connection attempt blocks, which is how long a stop may take to be noticed.
const READ_TIMEOUT: Duration = Duration::from_millis(200);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// After this much silence the kernel checks that the server is still there.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// Makes a `socket` source.
pub(crate) fn source(request: &SourceRequest<'_>) -> Result<Arc<dyn Source>> {
    let options = options_of(request.spec, &[&["host", "port", "maxRecordBytes"], lines::OPTIONS])?;
    let host = options.require("host")?.to_owned();
    options.require("port")?;
    let port = options.integer("port", 1..=u16::MAX.into())?.unwrap_or_default() as u16;
    let max_line_bytes = size(options, "maxRecordBytes")?.unwrap_or(DEFAULT_MAX_LINE_BYTES);
    lines::source(Socket { host, port, max_line_bytes }, options)
}

#[derive(Debug)]
struct Socket {
    host: String,
    port: u16,
    max_line_bytes: usize,
}

impl Socket {
    fn connect(&self) -> io::Result<TcpStream> {
        let mut outcome = Err(io::Error::other("the name has no address"));
        for address in (self.host.as_str(), self.port).to_socket_addrs()? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
        }
        let stream = outcome?;
        stream.set_read_timeout(Some(READ_TIMEOUT))?;
        socket2::SockRef::from(&stream).set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(KEEPALIVE))?;
        Ok(stream)
    }
}

impl Receiver for Socket {
    fn schema(&self) -> SchemaRef {
        lines::schema()
    }

    fn receive(&self, inbox: &Inbox) -> Result<()> {
        let server = format!("{}:{}", self.host, self.port);
        let mut stream =
            self.connect().map_err(|error| Error::transient(format_args!("cannot connect to {server}: {error}")))?;
        let mut lines = Lines::new(server.clone(), self.max_line_bytes);
        let mut buffer = vec![0; READ_BYTES];
        let ending = loop {
            inbox.wait_for_room();
            if inbox.is_closed() {
                lines.break_off();
                break Ok(());
            }
            match stream.read(&mut buffer) {
                Ok(0) => {
                    lines.finish();
                    break Err(Error::transient(format_args!("{server} closed the connection")));
                }
                Ok(read) => {
                    lines.push(&buffer[..read]);
                    inbox.deliver(lines.take()?)?;
                }
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => {
                    lines.break_off();
                    break Err(Error::transient(format_args!("lost the connection to {server}: {error}")));
                }
            }
        };
        inbox.deliver(lines.take()?)?;
        ending
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::TcpListener;

    use crate::service::testing::{Reading, free_port, source};

    #[test]
    fn it_waits_for_the_server_reconnects_and_bounds_lines() {
        let port = free_port();
        let options = [("host", "127.0.0.1"), ("port", &port), ("includeTimestamp", "true"), ("maxRecordBytes", "8")];
        let mut reading = Reading::new(source("socket", &options).unwrap());
        let server = TcpListener::bind(format!("127.0.0.1:{port}")).unwrap();

        server.accept().unwrap().0.write_all(b"\xef\xbb\xbfone\r\nfar too long\n\nlast").unwrap();
        assert_eq!(reading.take(3, "value"), ["one", "", "last"]);
        assert_eq!(reading.malformed, ["the line is over 8 bytes; raise `maxRecordBytes` to take it"]);

        server.accept().unwrap().0.write_all(b"again\n").unwrap();
        let row = reading.wait().unwrap().remove(0);
        assert_eq!(row["value"], "again");
        let time = chrono::DateTime::parse_from_rfc3339(row["timestamp"].as_str().unwrap()).unwrap();
        assert!((chrono::Utc::now() - time.to_utc()).num_minutes() < 5);
    }
}
