//! A certificate that does not verify is a refusal, not an outage to wait out.

use std::process::Command;

use dunlin::FaultKind;
use dunlin_tests::{Port, Postgres, Redis};
use tempfile::TempDir;

use crate::{append, assert_fault, last_seq, store};

/// A folder with `ca.crt`, an unrelated `other.crt`, and `server.crt` and its key for `localhost`.
fn certificates() -> TempDir {
    let folder = TempDir::new().unwrap();
    let leaf = "-CA ca.crt -CAkey ca.key -addext subjectAltName=DNS:localhost \
        -addext basicConstraints=CA:FALSE";
    for (name, extra) in [("ca", ""), ("other", ""), ("server", leaf)] {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -keyout {name}.key -out {name}.crt {extra}"
        );
        let mut openssl = Command::new("openssl");
        let output =
            openssl.args(arguments.split_whitespace()).current_dir(&folder).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    folder
}

#[tokio::test]
#[ignore = "needs Postgres and openssl"]
async fn postgres_verifies_the_authority_and_the_host() {
    let (folder, server) = (certificates(), Postgres::start());
    for (setting, file) in [("ssl_cert_file", "server.crt"), ("ssl_key_file", "server.key")] {
        let path = server.write_file(file, std::fs::read(folder.path().join(file)).unwrap());
        server.query(&format!("ALTER SYSTEM SET {setting} = '{path}'"));
    }
    server.query("ALTER SYSTEM SET ssl = on");
    server.stop();
    server.start_again();
    let via = |host: &str, authority: &str| {
        let (port, authority) = (server.port(), folder.path().join(authority));
        let options = format!("sslmode=verify-full&sslrootcert={}", authority.display());
        store(format!("postgres://postgres@{host}:{port}/postgres?{options}"))
    };
    append(&*via("localhost", "ca.crt"), 1, 1).await.unwrap();
    for wrong in [via("localhost", "other.crt"), via("127.0.0.1", "ca.crt")] {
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
    let (folder, port) = (certificates(), Port::reserve());
    let server = Redis::start_with(&[
        &format!("tls-port {}", port.number()),
        &format!("tls-cert-file {}/server.crt", folder.path().display()),
        &format!("tls-key-file {}/server.key", folder.path().display()),
        "tls-auth-clients no",
    ]);
    let url = format!("rediss://localhost:{}", port.number());
    assert_fault(last_seq(&*store(&url)).await, FaultKind::Denied, "certificate");
    let output = Command::new(std::env::current_exe().unwrap())
        .args(["--ignored", "tls::redis_verifies"])
        .env("TRUSTED_REDIS", url)
        .env("SSL_CERT_FILE", folder.path().join("ca.crt"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(last_seq(&*store(server.url())).await.unwrap(), 1);
}
