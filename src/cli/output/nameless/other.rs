//! Other systems have no nameless files that can be named later. `linux.rs` documents each call.

use std::fs::File;
use std::io;
use std::path::Path;

pub fn twin(_folder: &Path, _old: Option<&File>) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn rename(_file: &File, _path: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn reserve(_file: &File, _len: u64) -> io::Result<()> {
    Ok(())
}
