//! The `dunlin` binary again, because a test can only run a binary of its own package.

fn main() -> std::process::ExitCode {
    dunlin::cli::Cli::new().name("dunlin").main()
}
