//! The entry point, for the `dunlin` binary and for an application's own.

use std::ffi::OsString;
use std::fmt;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use dunlin_core::{BoxError, Builder, Op, Operations};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::context::Context;
use crate::error::{CliError, Result};
use crate::output::Output;
use crate::signals::Signals;
use crate::{Arguments, Settings};

/// How long a result may wait in the buffer of standard output.
const FLUSH_INTERVAL: Duration = Duration::from_millis(100);

type MakeContext<C> = dyn Fn(Settings) -> BoxFuture<'static, Result<C, BoxError>> + Send + Sync;
type Configure<C> = dyn Fn(Builder<C>, &Settings) -> Builder<C> + Send + Sync;

/// The whole command line, with an application's context `C` and its Rust operations.
///
/// ```no_run
/// use dunlin_cli::{Cli, Settings};
/// use dunlin_core::{Step, op};
///
/// #[derive(Clone)]
/// struct App {
///     is_production: bool,
/// }
///
/// fn main() -> std::process::ExitCode {
///     Cli::with_context(async |settings: Settings| {
///         Ok(App { is_production: settings.environment() == Some("prod") })
///     })
///     .operation(op("0002_announce").up(async |step: &mut Step<App>| {
///         println!("in production: {}", step.context().is_production);
///         Ok(())
///     }))
///     .main()
/// }
/// ```
///
/// To mount it as a subcommand, see [`Arguments`].
#[must_use]
pub struct Cli<C = ()> {
    pub(crate) name: String,
    pub(crate) make_context: Arc<MakeContext<C>>,
    pub(crate) operations: Operations<C>,
    pub(crate) embedded: Option<Operations<C>>,
    pub(crate) seeds: Operations<C>,
    pub(crate) embedded_seeds: Option<Operations<C>>,
    pub(crate) configure: Vec<Arc<Configure<C>>>,
}

impl Cli {
    /// A command line whose operations need no context.
    pub fn new() -> Self {
        Self::with_context(|_| async { Ok(()) })
    }
}

impl Default for Cli {
    fn default() -> Self {
        Self::new()
    }
}

impl<C: Clone + Send + Sync + 'static> Cli<C> {
    /// A command line whose Rust operations get the context that `make` builds.
    ///
    /// Only a command that runs operations calls it: `status` and a dry run do not. It is called
    /// before dunlin has waited for any server, so prefer clients that connect on first use.
    pub fn with_context<F>(make: impl Fn(Settings) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<C, BoxError>> + Send + 'static,
    {
        let program = std::env::args_os().next().unwrap_or_default();
        let name = Path::new(&program).file_stem().and_then(|name| name.to_str());
        Self {
            name: name.unwrap_or("dunlin").to_owned(),
            make_context: Arc::new(move |settings| make(settings).boxed()),
            operations: Operations::new(),
            embedded: None,
            seeds: Operations::new(),
            embedded_seeds: None,
            configure: Vec::new(),
        }
    }

    /// Sets what a user types to reach these commands, such as `shop migrate`, for help and hints.
    /// Default: the program's file name.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Adds an operation to those of the folder.
    pub fn operation(mut self, operation: impl Into<Op<C>>) -> Self {
        self.operations = self.operations.with(operation);
        self
    }

    /// Adds a set of operations to those of the folder.
    pub fn operations(mut self, operations: Operations<C>) -> Self {
        self.operations = self.operations.merge(operations);
        self
    }

    /// Uses `operations` in place of the folder, so that the program needs no files: those from
    /// `dunlin::embedded!()`, or all of an application that has no folder.
    ///
    /// `--dir` still reads a folder, whose `.rs` files then take their code from `operations`.
    pub fn embedded(mut self, operations: Operations<C>) -> Self {
        self.embedded = Some(self.embedded.unwrap_or_default().merge(operations));
        self
    }

    /// Adds a seed to those of the seeds' folder, which then need not exist.
    pub fn seed(mut self, seed: impl Into<Op<C>>) -> Self {
        self.seeds = self.seeds.with(seed);
        self
    }

    /// As [`embedded`](Self::embedded), for the seeds: those from `dunlin::embedded!("seeds")`.
    /// `--seed-dir` still reads a folder.
    pub fn embedded_seeds(mut self, seeds: Operations<C>) -> Self {
        self.embedded_seeds = Some(self.embedded_seeds.unwrap_or_default().merge(seeds));
        self
    }

    /// Adjusts every migrator after the settings are applied, to add hooks, observers or targets.
    pub fn configure(
        mut self,
        adjust: impl Fn(Builder<C>, &Settings) -> Builder<C> + Send + Sync + 'static,
    ) -> Self {
        self.configure.push(Arc::new(adjust));
        self
    }

    /// Parses the process's arguments and runs them on a runtime of its own, with one thread.
    /// Inside a runtime, use [`run`](Self::run).
    pub fn main(self) -> ExitCode {
        let words: Vec<OsString> = std::env::args_os().collect();
        let arguments = match Arguments::read(&self.name, &words) {
            Ok(arguments) => arguments,
            Err(code) => return code,
        };
        match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let code = runtime.block_on(self.run(arguments));
                // A name lookup that hangs must not keep the process alive.
                runtime.shutdown_background();
                code
            }
            Err(error) => Output::new(&self.name, &arguments.flags)
                .finish(Err(CliError::failed(format!("cannot start: {error}"))), None),
        }
    }

    /// Runs a command, prints its result or error, and returns the code to exit with.
    ///
    /// It takes over SIGINT and SIGTERM for the rest of the process's life, so exit afterwards.
    pub async fn run(self, arguments: Arguments) -> ExitCode {
        let Arguments { command, flags } = arguments;
        let out = Output::new(&self.name, &flags);
        let signals = match Signals::watch() {
            Ok(signals) => signals,
            Err(error) => {
                let error = CliError::failed(format!("cannot listen for signals: {error}"));
                return out.finish(Err(error), None);
            }
        };
        let mut context = Context::new(self, flags, out.clone(), signals.state());
        let keep_flushing = async {
            loop {
                tokio::time::sleep(FLUSH_INTERVAL).await;
                out.flush();
            }
        };
        let work = async {
            context.choose_tenant().await?;
            command.run(&context).await
        };
        let acknowledge = || out.note("stopping; a second signal exits at once");
        // Dropping the command kills a script's process group.
        let result = tokio::select! {
            biased;
            () = signals.insisted(acknowledge) => Err(CliError::abandoned()),
            result = Box::pin(work) => result,
            never = keep_flushing => never,
        };
        out.finish(result, signals.received())
    }
}

impl<C> fmt::Debug for Cli<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cli").field("name", &self.name).finish_non_exhaustive()
    }
}
