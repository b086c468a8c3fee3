//! Keeps a standard input or output that was closed from passing for an empty one.
//!
//! Before `main`, Rust opens /dev/null in the place of a closed one, so that `numasort >&-` would succeed. This module
//! runs earlier still, and opens /dev/null the wrong way round, the input for writing and the output for reading, so
//! that any use fails. It is part of each binary and not of the library, where it would run in other people's programs.

/// The loader calls each function pointer in this section. That is sound here, since the function ignores its arguments
/// and needs nothing of Rust's runtime.
#[used]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
#[cfg_attr(not(target_vendor = "apple"), unsafe(link_section = ".init_array"))]
static BEFORE_MAIN: extern "C" fn() = fill_closed_files;

extern "C" fn fill_closed_files() {
    for (descriptor, mode) in [(libc::STDIN_FILENO, libc::O_WRONLY), (libc::STDOUT_FILENO, libc::O_RDONLY)] {
        // SAFETY: `F_GETFD` only asks whether the descriptor is open, and the name ends in a zero. `open` takes the
        // lowest free descriptor, which is this one: the lower one has been filled, and no other thread runs yet.
        unsafe {
            if libc::fcntl(descriptor, libc::F_GETFD) == -1 {
                libc::open(c"/dev/null".as_ptr(), mode);
            }
        }
    }
}
