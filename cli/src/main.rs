//! The `dunlin` binary.

fn main() -> std::process::ExitCode {
    dunlin_cli::Cli::new().name("dunlin").main()
}
