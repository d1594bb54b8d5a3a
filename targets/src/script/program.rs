//! Decides what to execute for a text.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::{self, Path, PathBuf};
use std::{fs, iter};

use dunlin_core::{Fault, SourceFile, Text};
use tempfile::TempDir;
use tokio::process::Command;

const BOM: &str = "\u{feff}";

/// A text, and the way to start it.
pub(super) struct Program<'a> {
    file: &'a SourceFile,
    contents: Cow<'a, [u8]>,
    launcher: Launcher<'a>,
}

enum Launcher<'a> {
    Compiled,
    Shebang { interpreter: &'a str, argument: Option<&'a str> },
    Extension { interpreter: &'static str },
}

impl<'a> Launcher<'a> {
    fn for_script(file: &'a SourceFile) -> Result<Self, Fault> {
        let shebang = file.text().lines().next().and_then(|line| line.strip_prefix("#!"));
        let shebang = shebang.map(str::trim).filter(|line| cfg!(unix) && !line.is_empty());
        if let Some(line) = shebang {
            // As on Linux, all that follows the interpreter is one argument.
            let mut words = line.splitn(2, [' ', '\t']).map(str::trim);
            let interpreter = words.next().unwrap_or(line);
            return Ok(Self::Shebang { interpreter, argument: words.next() });
        }
        let extension = Path::new(file.name()).extension().and_then(OsStr::to_str);
        let interpreter = match extension.map(str::to_ascii_lowercase).as_deref() {
            Some("sh") => "sh",
            Some("py") if cfg!(windows) => "python",
            Some("py") => "python3",
            _ => {
                return Err(Fault::invalid("nothing says which program runs this script")
                    .with_hint("begin it with a line such as `#!/usr/bin/env node`")
                    .at_line(1));
            }
        };
        Ok(Self::Extension { interpreter })
    }
}

impl<'a> Program<'a> {
    /// `None` if there is nothing to run.
    pub(super) fn of(text: &'a Text) -> Result<Option<Self>, Fault> {
        let file = text.file();
        if file.text().is_empty() && file.bytes().len() > BOM.len() {
            let contents = file.bytes().into();
            return Ok(Some(Self { file, contents, launcher: Launcher::Compiled }));
        }
        if text.body().trim().is_empty() {
            return Ok(None);
        }
        let launcher = Launcher::for_script(file)?;
        // Some interpreters read their options from the first line again.
        let first_line = file.text().lines().take(1).filter(|line| line.starts_with("#!"));
        let lines_before = first_line.chain(iter::repeat("")).take(text.line_at(0) - 1);
        let mut contents: String = lines_before.flat_map(|line| [line, "\n"]).collect();
        contents.push_str(&text.body().replace("\r\n", "\n"));
        Ok(Some(Self { file, contents: contents.into_bytes().into(), launcher }))
    }

    /// The command, and the folder of the private copy if one is needed, which must outlive it.
    pub(super) fn command(&self) -> io::Result<(Command, Option<TempDir>)> {
        let original = self.original();
        let runs_directly = original.as_deref().is_some_and(is_executable);
        let (path, copy) = match original {
            Some(path) if runs_directly || !matches!(self.launcher, Launcher::Compiled) => {
                (path, None)
            }
            _ => self.copy().map(|(path, folder)| (path, Some(folder)))?,
        };
        let (interpreter, argument) = match self.launcher {
            Launcher::Compiled => return Ok((Command::new(path), copy)),
            Launcher::Shebang { .. } if runs_directly => return Ok((Command::new(path), copy)),
            Launcher::Shebang { interpreter, argument } => (interpreter, argument),
            Launcher::Extension { interpreter } => (interpreter, None),
        };
        let mut command = Command::new(interpreter);
        command.args(argument).arg(path);
        Ok((command, copy))
    }

    /// What has to exist for it to start.
    pub(super) fn executable(&self) -> &str {
        match self.launcher {
            Launcher::Compiled => self.file.name(),
            Launcher::Shebang { interpreter, .. } | Launcher::Extension { interpreter } => {
                interpreter
            }
        }
    }

    /// The file on disk, if it holds exactly what is to run. It may have been edited since it was
    /// read, and the log must get the checksum of what ran.
    fn original(&self) -> Option<PathBuf> {
        let path = path::absolute(self.file.path()?).ok()?;
        (fs::read(&path).ok()? == *self.contents).then_some(path)
    }

    fn copy(&self) -> io::Result<(PathBuf, TempDir)> {
        let mut folder = tempfile::Builder::new();
        let mut options = fs::File::options();
        #[cfg(unix)]
        {
            use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
            folder.permissions(fs::Permissions::from_mode(0o700));
            options.mode(0o700);
        }
        let folder = folder.prefix("dunlin-").tempdir()?;
        let name = Path::new(self.file.name()).file_name().unwrap_or("script".as_ref());
        let path = folder.path().join(name);
        options.write(true).create_new(true).open(&path)?.write_all(&self.contents)?;
        Ok((path, folder))
    }
}

#[cfg(unix)]
fn is_executable(path: &Path) -> bool {
    rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok()
}

#[cfg(not(unix))]
fn is_executable(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("exe"))
}
