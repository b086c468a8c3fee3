//! Keeps a standard input or output that was closed from passing for an empty one.
//!
//! Before `main`, Rust opens /dev/null in the place of each, so that `numasort >&-` would succeed. This runs earlier
//! still, and opens it the wrong way round, so that any use fails.

#[used]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
#[cfg_attr(not(target_vendor = "apple"), unsafe(link_section = ".init_array"))]
static BEFORE_MAIN: extern "C" fn() = fill_closed_files;

extern "C" fn fill_closed_files() {
    for (descriptor, mode) in [(libc::STDIN_FILENO, libc::O_WRONLY), (libc::STDOUT_FILENO, libc::O_RDONLY)] {
        // SAFETY: the name ends in a zero, and `open` takes the lowest free descriptor, which is this one.
        unsafe {
            if libc::fcntl(descriptor, libc::F_GETFD) == -1 {
                libc::open(c"/dev/null".as_ptr(), mode);
            }
        }
    }
}
