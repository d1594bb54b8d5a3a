use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use dunlin::stores::{FileStore, conformance};
use dunlin::{FaultKind, Holder, Store};
use futures_util::future::join_all;
use tempfile::TempDir;

use crate::{LEASE, append, assert_fault, entry, last_seq, name, padded};

fn place() -> (TempDir, PathBuf) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("log.jsonl");
    (folder, path)
}

/// A file with an append of record 1 and one of records 2 to 4, and its text.
async fn written() -> (TempDir, PathBuf, String) {
    let (folder, path) = place();
    append(&FileStore::new(&path), 1, 1).await.unwrap();
    append(&FileStore::new(&path), 2, 4).await.unwrap();
    let text = fs::read_to_string(&path).unwrap();
    (folder, path, text)
}

#[tokio::test]
async fn conforms() {
    let (folder, path) = place();
    let store = FileStore::new(path);
    assert_eq!(last_seq(&store).await.unwrap(), 0);
    assert_eq!(store.holder(&name()).await.unwrap(), None);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    conformance(&store).await.unwrap();
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2, "only the log and its guard remain");
}

#[tokio::test]
async fn an_append_cut_at_any_byte_is_dropped_whole() {
    let (_folder, path, text) = written().await;
    let first = text.find('\n').unwrap();
    assert_eq!(
        &text[..first],
        r#"{"namespace":"default","more":0,"record":{"seq":1,"hash":"h1","text":"é"}}"#
    );
    for cut in 0..text.len() - 1 {
        fs::write(&path, &text.as_bytes()[..cut]).unwrap();
        let (store, kept) = (FileStore::new(&path), u64::from(cut >= first));
        assert_eq!(last_seq(&store).await.unwrap(), kept, "cut at {cut}");
        if cut % 16 == 0 || cut == first || text.as_bytes()[cut - 1] == b'\n' {
            append(&store, kept + 1, 2).await.unwrap();
            assert_eq!(store.read(&name(), 1, 9).await.unwrap(), [entry(1), entry(2)]);
        }
    }
}

#[tokio::test]
async fn what_an_editor_adds_is_harmless() {
    let (_folder, path, text) = written().await;
    fs::write(&path, format!("\u{feff}{}", text.replace('\n', "\r\n \r\n").trim_end())).unwrap();
    let store = FileStore::new(&path);
    append(&store, 5, 5).await.unwrap();
    assert_eq!(store.read(&name(), 1, 9).await.unwrap(), [1, 2, 3, 4, 5].map(entry));
}

#[tokio::test]
async fn damage_names_its_line_and_record_even_to_a_store_that_read_before() {
    let (_folder, path, text) = written().await;
    let store = FileStore::new(&path);
    let lines: Vec<_> = text.split_inclusive('\n').collect();
    for (damaged, message) in [
        (text.replace(r#""seq":3"#, r#""seq"?3"#), "line 3 cannot be read: expected record 3"),
        ([lines[0], lines[1], lines[3]].concat(), "line 3: record 3"),
        (lines[1..].concat(), "line 1: record 1"),
        (text.clone() + "junk", "line 5 cannot be read: expected record 5"),
    ] {
        fs::write(&path, &text).unwrap();
        assert_eq!(store.read(&name(), 1, 9).await.unwrap().len(), 4);
        fs::write(&path, damaged).unwrap();
        assert_fault(store.read(&name(), 1, 9).await, FaultKind::Damaged, message);
    }
}

#[tokio::test]
async fn another_kind_of_file_is_left_alone() {
    let (_folder, path) = place();
    for text in ["notes", "{\"a\":1}\n", "{\"a\":", "\0\0", r#"{"namespace":"a"}"#] {
        fs::write(&path, text).unwrap();
        let store = FileStore::new(&path);
        assert_fault(last_seq(&store).await, FaultKind::Damaged, "dunlin log");
        assert_fault(append(&store, 1, 1).await, FaultKind::Damaged, "dunlin log");
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
    }
}

#[tokio::test]
async fn separate_handles_exclude_each_other() {
    let (_folder, path) = place();
    let stores: Vec<_> = (0..8).map(|_| FileStore::new(&path)).collect();
    for seq in 1..=5 {
        let results = join_all(stores.iter().map(|store| append(store, seq, seq))).await;
        assert_eq!(results.iter().flatten().count(), 1, "{results:?}");
    }
}

#[tokio::test]
async fn a_lock_ends_with_its_holder_its_lease_or_an_unlock_from_elsewhere() {
    let (folder, path) = place();
    let link = folder.path().join("link");
    std::os::unix::fs::symlink(&path, &link).unwrap();
    let (first, second) = (FileStore::new(&path), FileStore::new(link));
    let (a, b) = (Holder::current(), Holder::current());
    assert!(first.try_lock(&name(), &a, Duration::ZERO).await.unwrap());
    assert!(second.try_lock(&name(), &b, LEASE).await.unwrap());
    assert!(!first.renew(&name(), &a.token, LEASE).await.unwrap());
    assert!(first.unlock(&name(), &b.token).await.unwrap());
    assert!(first.try_lock(&name(), &a, LEASE).await.unwrap());
    assert!(!second.try_lock(&name(), &b, LEASE).await.unwrap());
    drop(first);
    assert_eq!(second.holder(&name()).await.unwrap(), None);
    assert!(second.try_lock(&name(), &b, LEASE).await.unwrap());
}

/// Runs itself again under a limit on file size, which fails a write part of the way through.
#[tokio::test]
async fn a_write_that_runs_out_of_room_leaves_the_log_as_it_was() {
    if let Some(path) = std::env::var_os("LIMITED_LOG") {
        let result = FileStore::new(path)
            .append(&name(), Some(entry(4).head()), &[entry(5), padded(6, 9000)])
            .await;
        assert_fault(result, FaultKind::Failed, "too large");
        return;
    }
    let (_folder, path, text) = written().await;
    let output = std::process::Command::new("sh")
        .args(["-c", r#"trap '' XFSZ; ulimit -f 2; exec "$0" file::a_write_that_runs_out"#])
        .arg(std::env::current_exe().unwrap())
        .env("LIMITED_LOG", &path)
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"), "{output:?}");
    assert_eq!(fs::read_to_string(&path).unwrap(), text);
}
