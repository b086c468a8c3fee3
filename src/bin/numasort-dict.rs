//! The `numasort-dict` command.

fn main() -> std::process::ExitCode {
    numasort::cli::dict::main()
}
