//! Another executor, as somewhere to send rows.

use tidewheel_error::Result;
use tidewheel_proto::ShuffleRequest;
use tidewheel_proto::executor_client::ExecutorClient;
use tidewheel_rpc::{Channel, MAX_MESSAGE_BYTES, call_error};

#[derive(Clone)]
pub(crate) struct Peer {
    name: String,
    client: ExecutorClient<Channel>,
}

impl Peer {
    pub(crate) fn new(address: &str, channel: Channel) -> Self {
        let client = ExecutorClient::new(channel).max_encoding_message_size(MAX_MESSAGE_BYTES);
        Self { name: format!("executor {address}"), client }
    }

    /// Ends when the peer has the rows, and room for more.
    pub(crate) async fn send(mut self, request: ShuffleRequest) -> Result<()> {
        let reply = self.client.shuffle(request).await.map_err(|status| call_error(&self.name, &status))?;
        reply.into_inner().into_result()
    }
}
