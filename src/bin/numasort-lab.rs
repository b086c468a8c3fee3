//! The `numasort-lab` command.

#[cfg(unix)]
#[path = "shared/closed_files.rs"]
mod closed_files;

#[cfg(unix)]
fn main() -> std::process::ExitCode {
    numasort::lab::Lab::new().main()
}

#[cfg(not(unix))]
compile_error!("the commands need a Unix system; here, depend on the library alone");
