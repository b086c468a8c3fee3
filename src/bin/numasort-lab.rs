//! The `numasort-lab` command.

fn main() -> std::process::ExitCode {
    numasort::cli::lab::main()
}
