//! Folders on disk.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::{self, DirEntry, File, Metadata};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::tree::{Entry, Files, Program, is_compiled, join};
use crate::{MAX_FILE_BYTES, MAX_OPERATIONS, Problem, ProblemKind};

pub(crate) struct Disk {
    root: PathBuf,
    name: String,
    ahead: RefCell<HashMap<String, Vec<u8>>>,
}

impl Disk {
    pub(crate) fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), name: root.display().to_string(), ahead: RefCell::default() }
    }

    fn entry(&self, folder: &str, entry: &DirEntry) -> io::Result<Entry> {
        let mut kind = entry.file_type()?;
        if kind.is_symlink() {
            kind = fs::metadata(entry.path())?.file_type();
            if kind.is_dir() && self.leads_back(folder, &entry.path())? {
                return Ok(Entry::Unusable("it links to a folder that contains it".into()));
            }
        }
        Ok(if kind.is_dir() {
            Entry::Folder
        } else if kind.is_file() {
            Entry::File
        } else {
            Entry::Unusable("it is not a regular file".into())
        })
    }

    /// Start-up in a large folder is mostly system calls, which several threads can share. Whatever
    /// fails or is large here is read again in its turn, and reported then.
    fn read_ahead(&self, paths: &[String]) {
        const FILES_FOR_A_THREAD: usize = 128;
        const LARGEST: u64 = 64 * 1024;
        if !(2 * FILES_FOR_A_THREAD..=MAX_OPERATIONS).contains(&paths.len()) {
            return;
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = cores.min(4).min(paths.len() / FILES_FOR_A_THREAD);
        let root = &self.root;
        let read_all = |paths: &[String]| -> Vec<_> {
            let read =
                |path: &String| Some((path.clone(), read_up_to(&root.join(path), LARGEST).ok()?));
            paths.iter().filter_map(read).collect()
        };
        std::thread::scope(|scope| {
            let mut shares = paths.chunks(paths.len().div_ceil(threads));
            let own = shares.next().unwrap_or_default();
            let start = |share| {
                std::thread::Builder::new().spawn_scoped(scope, move || read_all(share)).ok()
            };
            let others: Vec<_> = shares.filter_map(start).collect();
            let mut ahead = self.ahead.borrow_mut();
            ahead.reserve(paths.len());
            ahead.extend(read_all(own));
            ahead.extend(others.into_iter().filter_map(|thread| thread.join().ok()).flatten());
        });
    }

    fn leads_back(&self, folder: &str, link: &Path) -> io::Result<bool> {
        let target = link.canonicalize()?;
        for ancestor in Path::new(folder).ancestors() {
            if self.root.join(ancestor).canonicalize()?.starts_with(&target) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Files for Disk {
    fn name(&self) -> &str {
        &self.name
    }

    fn list(&self, folder: &str) -> io::Result<Vec<(String, Entry)>> {
        let describe = |entry: DirEntry| match entry.file_name().into_string() {
            Ok(name) => {
                let broken = |error| Entry::Unusable(format!("it leads nowhere: {error}"));
                (name, self.entry(folder, &entry).unwrap_or_else(broken))
            }
            Err(name) => {
                (name.to_string_lossy().into(), Entry::Unusable("its name is not UTF-8".into()))
            }
        };
        let entries = fs::read_dir(self.root.join(folder))?.map(|entry| entry.map(describe));
        let entries = entries.collect::<io::Result<Vec<_>>>()?;
        let sql =
            entries.iter().filter(|(name, entry)| *entry == Entry::File && name.ends_with(".sql"));
        self.read_ahead(&sql.map(|(name, _)| join(folder, name)).collect::<Vec<_>>());
        Ok(entries)
    }

    fn read(&self, path: &str) -> io::Result<Vec<u8>> {
        self.ahead.borrow_mut().remove(path).map_or_else(|| read(&self.root.join(path)), Ok)
    }

    fn program(&self, path: &str) -> io::Result<Program> {
        let file = File::open(self.root.join(path))?;
        let mut start = Vec::new();
        (&file).take(8).read_to_end(&mut start)?;
        // Some mounts call every file executable, so the content has to agree.
        let has_interpreter = start.starts_with(b"#!") || start.starts_with(b"\xef\xbb\xbf#!");
        Ok(match (has_interpreter || is_compiled(&start), is_executable(&file.metadata()?)) {
            (false, _) => Program::No,
            (true, false) => Program::NotExecutable,
            (true, true) => Program::Yes,
        })
    }

    fn on_disk(&self, path: &str) -> Option<PathBuf> {
        Some(self.root.join(path))
    }
}

#[cfg(unix)]
fn is_executable(metadata: &Metadata) -> bool {
    std::os::unix::fs::PermissionsExt::mode(&metadata.permissions()) & 0o111 != 0
}

#[cfg(not(unix))]
fn is_executable(_: &Metadata) -> bool {
    true
}

/// Reads a file, unless it is past the limit.
pub(crate) fn read(path: &Path) -> io::Result<Vec<u8>> {
    read_up_to(path, MAX_FILE_BYTES)
}

fn read_up_to(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    let within_limit = |size| match size <= limit {
        true => Ok(size as usize),
        false => Err(io::Error::from(io::ErrorKind::FileTooLarge)),
    };
    let size = within_limit(file.metadata()?.len())?;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(size + 1)?;
    bytes.resize(size + 1, 0);
    // Asking for one byte too many and getting the exact size shows the end without a second call.
    let first = file.read(&mut bytes).unwrap_or(0);
    bytes.truncate(first);
    if first != size || size == 0 {
        file.take(limit + 1).read_to_end(&mut bytes)?;
    }
    within_limit(bytes.len() as u64)?;
    Ok(bytes)
}

pub(crate) fn unreadable(name: &str, error: &io::Error) -> Problem {
    match error.kind() {
        io::ErrorKind::FileTooLarge => {
            Problem::new(ProblemKind::Limit, name, "the file is larger than the limit of 1 GiB")
                .hint("split it into several operations")
        }
        _ => Problem::new(ProblemKind::Io, name, format!("cannot be read: {error}")),
    }
}

#[cfg(test)]
mod tests {
    use dunlin_core::Direction;

    use crate::Folder;

    #[test]
    fn a_folder_that_is_read_ahead_gives_each_file_its_own_text() {
        let folder = tempfile::tempdir().unwrap();
        let text = |number: usize| {
            format!("SELECT {number};").repeat(if number == 7 { 20_000 } else { 1 })
        };
        for number in 0..600 {
            std::fs::write(folder.path().join(format!("{number}_a.sql")), text(number)).unwrap();
        }
        let operations = Folder::new(folder.path()).read::<()>().unwrap().into_operations();
        let bodies = operations.iter().map(|op| op.text(Direction::Up).unwrap().body().to_owned());
        assert_eq!(bodies.collect::<Vec<_>>(), (0..600).map(text).collect::<Vec<_>>());
    }
}
