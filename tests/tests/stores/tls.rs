//! A certificate that does not verify is a refusal, not an outage to wait out.

use std::process::Command;

use dunlin::FaultKind;
use dunlin_tests::{Certificates, Port};

use crate::{append, assert_fault, last_seq, store};

#[tokio::test]
#[ignore = "needs Postgres and openssl"]
async fn postgres_verifies_the_authority_and_the_host() {
    let certificates = Certificates::generate();
    let server = certificates.start_postgres();
    let (trusted, other) = (certificates.authority(), certificates.other_authority());
    let via = |host: &str, authority: &str| {
        let port = server.port();
        let options = format!("sslmode=verify-full&sslrootcert={authority}");
        store(format!("postgres://postgres@{host}:{port}/postgres?{options}"))
    };
    append(&*via("localhost", &trusted), 1, 1).await.unwrap();
    for wrong in [via("localhost", &other), via("127.0.0.1", &trusted)] {
        assert_fault(last_seq(&*wrong).await, FaultKind::Denied, "certificate");
    }
}

/// Runs itself again with `SSL_CERT_FILE` set, to see the right authority accepted.
#[tokio::test]
#[ignore = "needs Redis and openssl"]
async fn redis_verifies_the_authority_and_the_host() {
    if let Ok(url) = std::env::var("TRUSTED_REDIS") {
        append(&*store(&url), 1, 1).await.unwrap();
        let wrong = store(url.replace("localhost", "127.0.0.1"));
        assert_fault(last_seq(&*wrong).await, FaultKind::Denied, "certificate");
        return;
    }
    let (certificates, port) = (Certificates::generate(), Port::reserve());
    let server = certificates.start_redis(&port);
    let url = format!("rediss://localhost:{}", port.number());
    assert_fault(last_seq(&*store(&url)).await, FaultKind::Denied, "certificate");
    let output = Command::new(std::env::current_exe().unwrap())
        .args(["--ignored", "tls::redis_verifies"])
        .env("TRUSTED_REDIS", url)
        .env("SSL_CERT_FILE", certificates.authority())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(last_seq(&*store(server.url())).await.unwrap(), 1);
}
