//! The `numasort` command.

fn main() -> std::process::ExitCode {
    numasort::cli::sort::main()
}
