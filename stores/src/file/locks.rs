//! Leases backed by OS locks on files beside a store's file.
//!
//! - `FILE.lock` is the guard, locked for the moment that a change takes.
//! - `FILE.lock-N` holds a namespace's lease as JSON, and is replaced whole.
//! - `FILE.lock-N-T` is locked by the holder with token `T` for as long as it lives.
//!
//! Others only ever probe that last file with a shared lock, so probes cannot disturb each other.

use std::collections::HashMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use dunlin_core::{Checksum, Fault, Holder, Namespace};
use serde::{Deserialize, Serialize};

use super::{blocking, create_folder_of, if_present, io_fault};
use crate::rules::locked;

const GUARD_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct FileLocks {
    path: PathBuf,
    /// The files that show this process to be alive, open and locked.
    held: Arc<Mutex<HashMap<PathBuf, LockedFile>>>,
}

pub(super) struct Guard<'a> {
    _file: LockedFile,
    held: MutexGuard<'a, HashMap<PathBuf, LockedFile>>,
}

struct LockedFile(File);

impl Drop for LockedFile {
    /// Closing is not enough while a child process that is just starting shares the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

#[derive(Serialize, Deserialize)]
struct Lease {
    holder: Holder,
    /// Milliseconds since 1970.
    expires: u64,
}

/// The files of one namespace's lock.
struct Slot(PathBuf);

impl FileLocks {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self { path, held: Arc::default() }
    }

    pub(crate) async fn try_lock(
        &self,
        namespace: &Namespace,
        holder: &Holder,
        lease: Duration,
    ) -> Result<bool, Fault> {
        let holder = holder.clone();
        self.change(namespace, move |slot, guard| {
            let current = slot.read()?;
            if let Some(current) = &current
                && slot.is_alive(current)?
            {
                if current.holder.token == holder.token {
                    return slot.write(holder, lease).map(|()| true);
                } else if current.expires > now() {
                    return Ok(false);
                }
            }
            if let Some(current) = current {
                slot.forget(&current.holder.token, guard)?;
            }
            slot.forget(&holder.token, guard)?;
            let sign = slot.sign_of_life(&holder.token);
            let file = LockedFile(File::create_new(&sign)?);
            file.0.lock()?;
            slot.write(holder, lease)?;
            guard.held.insert(sign, file);
            Ok(true)
        })
        .await
    }

    pub(crate) async fn renew(
        &self,
        namespace: &Namespace,
        token: &str,
        lease: Duration,
    ) -> Result<bool, Fault> {
        self.change_own(namespace, token, move |slot, current, _| {
            Ok(slot.is_alive(&current)? && slot.write(current.holder, lease).map(|()| true)?)
        })
        .await
    }

    pub(crate) async fn unlock(&self, namespace: &Namespace, token: &str) -> Result<bool, Fault> {
        self.change_own(namespace, token, |slot, current, guard| {
            slot.forget(&current.holder.token, guard)?;
            fs::remove_file(&slot.0).map(|()| true)
        })
        .await
    }

    pub(crate) async fn holder(&self, namespace: &Namespace) -> Result<Option<Holder>, Fault> {
        let (locks, namespace) = (self.clone(), namespace.clone());
        blocking(move || {
            let slot = locks.slot(&namespace);
            let look = || match slot.read()? {
                Some(lease) if lease.expires > now() && slot.is_alive(&lease)? => {
                    Ok(Some(lease.holder))
                }
                _ => Ok(None),
            };
            look().map_err(|error| io_fault(&slot.0, &error))
        })
        .await
    }

    /// Runs `change` if the lease has `token`.
    async fn change_own(
        &self,
        namespace: &Namespace,
        token: &str,
        change: impl FnOnce(&Slot, Lease, &mut Guard<'_>) -> io::Result<bool> + Send + 'static,
    ) -> Result<bool, Fault> {
        let token = token.to_owned();
        self.change(namespace, move |slot, guard| match slot.read()? {
            Some(current) if current.holder.token == token => change(slot, current, guard),
            _ => slot.forget(&token, guard).map(|()| false),
        })
        .await
    }

    async fn change(
        &self,
        namespace: &Namespace,
        change: impl FnOnce(&Slot, &mut Guard<'_>) -> io::Result<bool> + Send + 'static,
    ) -> Result<bool, Fault> {
        let (locks, namespace) = (self.clone(), namespace.clone());
        blocking(move || {
            let slot = locks.slot(&namespace);
            change(&slot, &mut locks.guard()?).map_err(|error| io_fault(&slot.0, &error))
        })
        .await
    }

    /// Keeps every other writer out, in this process and in others.
    pub(super) fn guard(&self) -> Result<Guard<'_>, Fault> {
        let deadline = Instant::now() + GUARD_PATIENCE;
        let held = locked(&self.held);
        let path = self.guard_path();
        let file = open_guard(&path).map_err(|error| io_fault(&path, &error))?;
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Guard { _file: LockedFile(file), held }),
                Err(TryLockError::Error(error)) => return Err(io_fault(&path, &error)),
                Err(TryLockError::WouldBlock) if Instant::now() > deadline => {
                    let path = path.display();
                    return Err(Fault::unreachable(format!("another process is holding {path}")));
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(1)),
            }
        }
    }

    /// Follows symbolic links, so that every name of one file leads to the same locks.
    fn guard_path(&self) -> PathBuf {
        let follow = |path: &PathBuf| Some(path.parent()?.join(fs::read_link(path).ok()?));
        let real = std::iter::successors(Some(self.path.clone()), follow).take(40).last();
        suffixed(real.as_ref().unwrap_or(&self.path), ".lock")
    }

    fn slot(&self, namespace: &Namespace) -> Slot {
        Slot(suffixed(&self.guard_path(), &tag(namespace.as_str())))
    }
}

impl Slot {
    /// A lease is not synced, so a power cut can garble it. Its holder died in that cut.
    fn read(&self) -> io::Result<Option<Lease>> {
        Ok(if_present(fs::read(&self.0))?.and_then(|json| serde_json::from_slice(&json).ok()))
    }

    fn write(&self, holder: Holder, lease: Duration) -> io::Result<()> {
        let expires = now().saturating_add(millis(lease));
        let staged = suffixed(&self.0, ".new");
        fs::write(&staged, serde_json::to_vec(&Lease { holder, expires })?)?;
        fs::rename(staged, &self.0)
    }

    fn sign_of_life(&self, token: &str) -> PathBuf {
        suffixed(&self.0, &tag(token))
    }

    fn is_alive(&self, lease: &Lease) -> io::Result<bool> {
        let file = if_present(File::open(self.sign_of_life(&lease.holder.token)))?;
        match file.map(|file| file.try_lock_shared()) {
            None | Some(Ok(())) => Ok(false),
            Some(Err(TryLockError::WouldBlock)) => Ok(true),
            Some(Err(TryLockError::Error(error))) => Err(error),
        }
    }

    fn forget(&self, token: &str, guard: &mut Guard<'_>) -> io::Result<()> {
        let sign = self.sign_of_life(token);
        guard.held.remove(&sign);
        if_present(fs::remove_file(sign)).map(drop)
    }
}

fn open_guard(path: &Path) -> io::Result<File> {
    create_folder_of(path)?;
    let writable = File::options().write(true).create(true).truncate(false).open(path);
    // Another user may own it, and reading is enough to lock it on a local disk.
    writable.or_else(|error| File::open(path).map_err(|_| error))
}

fn suffixed(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// A dash and the first 16 hex digits of the SHA-256 of `name`: safe on any file system.
fn tag(name: &str) -> String {
    let checksum = Checksum::of_bytes(name.as_bytes());
    format!("-{:.16}", checksum.as_str().trim_start_matches("sha256:"))
}

fn now() -> u64 {
    millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
