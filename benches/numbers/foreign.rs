//! The peers that are not written in Rust.

use std::ffi::{CString, c_void};
use std::io::Write;
use std::process::{Command, Stdio};

/// `peers.cpp`, built for this processor and loaded.
pub struct CppPeers(*mut c_void);

impl CppPeers {
    pub fn build() -> Self {
        let library = concat!(env!("CARGO_TARGET_TMPDIR"), "/number-peers.so");
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/numbers/peers.cpp");
        let mut compiler = Command::new("c++");
        compiler.args([
            "-std=c++17",
            "-O3",
            "-march=native",
            "-fopenmp",
            "-shared",
            "-fPIC",
            source,
            "-o",
            library,
        ]);
        let is_built = compiler.args(["-lhwy_contrib", "-lhwy", "-latomic"]).status().unwrap().success();
        assert!(is_built, "the peers need Debian's g++, libips4o-dev and libhwy-dev");
        // SAFETY: the library has just been built from our source.
        let handle = unsafe { libc::dlopen(CString::new(library).unwrap().as_ptr(), libc::RTLD_NOW) };
        assert!(!handle.is_null(), "cannot load {library}");
        Self(handle)
    }

    /// A `peer`'s sort for the elements called `name`, if it takes those.
    pub fn sort<T>(&self, peer: &str, name: &str) -> Option<unsafe extern "C" fn(*mut T, usize, i32)> {
        let symbol = CString::new(format!("{peer}_{name}")).unwrap();
        // SAFETY: all of its functions have this signature, and a null pointer becomes `None`.
        unsafe { std::mem::transmute(libc::dlsym(self.0, symbol.as_ptr())) }
    }
}

/// The seconds that NumPy takes to sort a copy of `numbers` in place. `PYTHON` may name the interpreter.
pub fn numpy_seconds<T>(numbers: &[T], name: &str) -> f64 {
    const SCRIPT: &str = "
import numpy, sys, time
numbers = numpy.empty(int(sys.argv[1]), sys.argv[2])
assert sys.stdin.buffer.readinto(numbers) == numbers.nbytes
started = time.perf_counter()
numbers.sort()
print(time.perf_counter() - started)";
    let mut python = Command::new(std::env::var_os("PYTHON").unwrap_or("python3".into()));
    python.args(["-c", SCRIPT, &numbers.len().to_string(), &format!("{}{}", &name[..1], size_of::<T>())]);
    let mut child = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    // SAFETY: numbers have no padding.
    let bytes = unsafe { std::slice::from_raw_parts(numbers.as_ptr().cast::<u8>(), size_of_val(numbers)) };
    child.stdin.take().unwrap().write_all(bytes).expect("a Python with NumPy");
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap().trim().parse().expect("NumPy's time")
}
