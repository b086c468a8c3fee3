//! The `numasort` command.

#[cfg(unix)]
fn main() -> std::process::ExitCode {
    numasort::cli::sort::main()
}

#[cfg(not(unix))]
compile_error!("the commands need a Unix system; here, depend on the library alone");
