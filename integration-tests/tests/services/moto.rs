//! A `moto` server, which stands in for Amazon's services.

use std::process::Command;

use tidewheel_integration_tests::{Process, free_port, http};

pub struct Moto {
    /// `http://127.0.0.1:PORT`.
    pub endpoint: String,
    _server: Process,
}

impl Moto {
    pub fn start() -> Self {
        let port = free_port().to_string();
        let address = format!("127.0.0.1:{port}");
        let mut server = Process::spawn(Command::new("moto_server").args(["-H", "127.0.0.1", "-p", &port]));
        server.wait_until("moto to answer", |_| http::get(&address, "/moto-api/").is_some());
        Self { endpoint: format!("http://{address}"), _server: server }
    }

    /// The variables that point a client here, and nowhere else, with dummy keys.
    pub fn environment(&self) -> [(&str, &str); 5] {
        [
            ("AWS_ENDPOINT_URL", &self.endpoint),
            ("AWS_ENDPOINT_URL_S3", &self.endpoint),
            ("AWS_ACCESS_KEY_ID", "dummy"),
            ("AWS_SECRET_ACCESS_KEY", "dummy"),
            ("AWS_REGION", "us-east-1"),
        ]
    }
}
