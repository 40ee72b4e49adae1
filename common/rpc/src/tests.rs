use std::path::Path;
use std::time::Duration;

use tidewheel_error::{ErrorKind, Result};
use tokio::runtime::Handle;

use crate::{Network, Routes, Security, Server, check_health};

fn network(security: &Security) -> Network {
    Network::new(security, Handle::current()).unwrap()
}

fn with_token(token: &str) -> Security {
    Security { token: Some(token.into()), ..Security::default() }
}

fn serve(security: &Security) -> (Server, String) {
    let network = network(security);
    let listener = network.listen("127.0.0.1:0").unwrap();
    let address = listener.address().to_string();
    (network.serve(listener, Routes::default()).unwrap(), address)
}

async fn call(security: &Security, address: &str) -> Result<()> {
    check_health(address, network(security).connect(address)?, Duration::from_secs(30)).await
}

fn certified(folder: &Path, name: &str) -> Security {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (cert, key) = (folder.join(format!("{name}.crt")), folder.join(format!("{name}.key")));
    std::fs::write(&cert, made.cert.pem()).unwrap();
    std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    Security { tls_cert: Some(cert), tls_key: Some(key), ..Security::default() }
}

#[tokio::test]
async fn only_the_right_token_is_served() {
    let (_server, address) = serve(&with_token("sesame"));
    call(&with_token("sesame"), &address).await.unwrap();
    for (security, why) in [(Security::default(), "a token is needed"), (with_token("sesam"), "the token is wrong")] {
        let error = call(&security, &address).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Refused);
        assert!(error.to_string().contains(why), "{error}");
    }
}

#[tokio::test]
async fn tls_serves_only_those_who_trust_it() {
    let folder = tempfile::tempdir().unwrap();
    let own = certified(folder.path(), "own");
    let (_server, address) = serve(&own);
    call(&Security { tls_ca: own.tls_cert.clone(), ..Security::default() }, &address).await.unwrap();
    let stranger = call(&certified(folder.path(), "other"), &address).await.unwrap_err();
    assert!(stranger.to_string().contains("is not trusted"), "{stranger}");
    assert_eq!(call(&Security::default(), &address).await.unwrap_err().kind(), ErrorKind::Transient);
}

#[tokio::test]
async fn an_open_address_needs_a_token() {
    let error = network(&Security::default()).listen("0.0.0.0:0").err().unwrap();
    assert_eq!(error.kind(), ErrorKind::Refused);
    assert!(error.to_string().contains("--insecure"), "{error}");
}

#[tokio::test]
async fn mistaken_settings_are_refused() {
    let half = Security { tls_key: Some("key.pem".into()), ..Security::default() };
    for (security, why) in [(with_token(""), "printable"), (with_token("a\nb"), "printable"), (half, "go together")] {
        let error = Network::new(&security, Handle::current()).err().unwrap();
        assert!(error.to_string().contains(why), "{error}");
    }
    let error = network(&Security::default()).connect("localhost").err().unwrap();
    assert!(error.to_string().contains("HOST:PORT"), "{error}");
}
