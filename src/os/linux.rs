//! Linux: mappings, memory policy, affinity. Masks are sized at run time, so neither CPU nor node
//! numbers have a ceiling.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_ulong, c_void};
use std::io;
use std::mem::MaybeUninit;
use std::num::NonZeroUsize;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::ptr::{self, NonNull};
use std::sync::LazyLock;
use std::time::Duration;

use nix::sys::mman::{self, MapFlags, MmapAdvise, ProtFlags};

use super::{Inherited, Policy};

/// Whether this build reads and uses the machine's NUMA layout.
pub(crate) const NUMA: bool = true;

/// Whether this build can make a [`Mapping`].
pub(crate) const MAPS: bool = true;

const WORD_BITS: usize = c_ulong::BITS as usize;

fn bit_mask(members: &[usize]) -> Vec<c_ulong> {
    let mut mask = vec![0; members.iter().max().map_or(1, |top| top / WORD_BITS + 1)];
    for member in members {
        mask[member / WORD_BITS] |= 1 << (member % WORD_BITS);
    }
    mask
}

fn checked(status: libc::c_long) -> io::Result<()> {
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

pub(crate) fn page_size() -> usize {
    // SAFETY: sysconf has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// The size of a transparent huge page: 2 MB with 4 kB pages, but 32 or 512 MB on some ARM kernels.
pub(crate) fn huge_page_size() -> usize {
    static SIZE: LazyLock<usize> = LazyLock::new(|| {
        let stated = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size");
        // One page of eight-byte entries maps a huge page.
        stated.ok().and_then(|size| size.trim().parse().ok()).unwrap_or(page_size() / 8 * page_size())
    });
    *SIZE
}

/// Zeroed, page-aligned memory that costs nothing until it is touched.
pub(crate) struct Mapping {
    start: NonNull<c_void>,
    bytes: NonZeroUsize,
}

impl Mapping {
    pub fn new(bytes: NonZeroUsize) -> Option<Self> {
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new private mapping at an address of the kernel's choice aliases nothing.
        let start = unsafe { mman::mmap_anonymous(None, bytes, access, MapFlags::MAP_PRIVATE) }.ok()?;
        Some(Self { start, bytes })
    }

    /// The first byte. The pointer dangles once the mapping is dropped.
    pub fn start(&self) -> NonNull<u8> {
        self.start.cast()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: `new` mapped this range, and the mapping lends no reference to it.
        let unmapped = unsafe { mman::munmap(self.start, self.bytes.get()) };
        debug_assert!(unmapped.is_ok());
    }
}

/// The whole pages inside a range.
fn inner_pages(start: *mut u8, bytes: usize) -> Option<(NonNull<c_void>, usize)> {
    let page = page_size();
    let skip = start.align_offset(page);
    let length = bytes.checked_sub(skip)? / page * page;
    NonNull::new(start.wrapping_add(skip).cast()).filter(|_| length > 0).map(|first| (first, length))
}

/// Asks for huge pages. Only advice: a kernel without them is merely slower.
pub(crate) fn advise_huge_pages(start: *mut u8, bytes: usize) {
    if let Some((first, length)) = inner_pages(start, bytes) {
        // SAFETY: this advice changes no contents.
        let _ = unsafe { mman::madvise(first, length, MmapAdvise::MADV_HUGEPAGE) };
    }
}

/// Returns the whole pages among `bytes` to the system; they read as zeros afterwards.
pub(crate) fn discard(bytes: &mut [MaybeUninit<u8>]) {
    if let Some((first, length)) = inner_pages(bytes.as_mut_ptr().cast(), bytes.len()) {
        // SAFETY: the pages lie within the exclusive borrow, where any contents are valid.
        let _ = unsafe { mman::madvise(first, length, MmapAdvise::MADV_DONTNEED) };
    }
}

/// Gives a range of addresses its pages before they are written. Only advice: old kernels do not know it.
#[cfg(feature = "cli")]
pub(crate) fn populate(addresses: std::ops::Range<usize>) {
    if let Some((first, length)) = inner_pages(ptr::without_provenance_mut(addresses.start), addresses.len())
    {
        // SAFETY: this advice changes no contents, and the kernel checks the addresses.
        unsafe { libc::madvise(first.as_ptr(), length, libc::MADV_POPULATE_WRITE) };
    }
}

/// Sets where the not yet touched pages of a range will go.
pub(crate) fn bind(start: *mut u8, bytes: usize, policy: Policy<'_>) -> io::Result<()> {
    let Some((first, length)) = inner_pages(start, bytes) else { return Ok(()) };
    let (mode, mask) = match policy {
        Policy::Prefer(node) => (libc::MPOL_PREFERRED, bit_mask(&[node])),
        Policy::Interleave(nodes) => (libc::MPOL_INTERLEAVE, bit_mask(nodes)),
    };
    // The kernel reads one bit fewer than it is told.
    let bits = mask.len() * WORD_BITS + 1;
    // SAFETY: the mask holds the bits that the kernel reads, and a policy changes no contents.
    checked(unsafe {
        libc::syscall(libc::SYS_mbind, first.as_ptr(), length, mode as c_ulong, mask.as_ptr(), bits, 0usize)
    })
}

/// The node that holds each address, or `None` where no page is present.
pub(crate) fn page_nodes(addresses: &[usize]) -> io::Result<Vec<Option<usize>>> {
    // Docker's default profile refuses `move_pages` even with CAP_SYS_NICE, which allows the other call.
    all_page_nodes(addresses).or_else(|_| addresses.iter().map(|&address| page_node(address)).collect())
}

/// Unlike `move_pages`, this reads an absent page in.
fn page_node(address: usize) -> io::Result<Option<usize>> {
    /// MPOL_F_NODE and MPOL_F_ADDR.
    const NODE_OF_ADDRESS: usize = 1 | 2;
    let mut node: c_int = -1;
    // SAFETY: the kernel writes the node alone, and checks the address.
    let status = unsafe {
        libc::syscall(libc::SYS_get_mempolicy, &raw mut node, 0usize, 0usize, address, NODE_OF_ADDRESS)
    };
    match checked(status) {
        Err(error) if error.raw_os_error() == Some(libc::EFAULT) => Ok(None),
        outcome => outcome.map(|()| usize::try_from(node).ok()),
    }
}

fn all_page_nodes(addresses: &[usize]) -> io::Result<Vec<Option<usize>>> {
    let mut status: Vec<c_int> = vec![-1; addresses.len()];
    let no_targets = ptr::null::<c_int>();
    // SAFETY: both arrays have the stated length; without targets the call moves nothing.
    checked(unsafe {
        libc::syscall(
            libc::SYS_move_pages,
            0usize,
            addresses.len(),
            addresses.as_ptr(),
            no_targets,
            status.as_mut_ptr(),
            0usize,
        )
    })?;
    Ok(status.into_iter().map(|node| usize::try_from(node).ok()).collect())
}

/// The CPUs that the calling thread or the main thread may run on: affinity, within the cpuset.
pub(crate) fn allowed_cpus() -> Option<Vec<usize>> {
    let of_thread = |thread: u32| {
        grown_mask(|mask| {
            // SAFETY: the kernel writes at most the stated size.
            unsafe {
                libc::syscall(
                    libc::SYS_sched_getaffinity,
                    thread as usize,
                    size_of_val(mask),
                    mask.as_mut_ptr(),
                )
            }
        })
    };
    let mut cpus = of_thread(0)?;
    cpus.extend(of_thread(std::process::id()).unwrap_or_default());
    cpus.sort_unstable();
    cpus.dedup();
    Some(cpus)
}

/// The node that the calling thread is running on at this moment.
pub(crate) fn current_node() -> Option<usize> {
    let mut node: libc::c_uint = 0;
    // SAFETY: the kernel writes the node alone.
    checked(unsafe { libc::syscall(libc::SYS_getcpu, 0usize, &raw mut node, 0usize) })
        .ok()
        .map(|()| node as usize)
}

/// The calling thread's memory policy.
pub(crate) fn inherited_policy() -> Inherited {
    const LOCAL: c_int = 4;
    const WEIGHTED_INTERLEAVE: c_int = 6;
    let mut mode: c_int = 0;
    let nodes = grown_mask(|mask| {
        // SAFETY: the kernel writes the mode, and at most the stated number of bits.
        unsafe {
            libc::syscall(
                libc::SYS_get_mempolicy,
                &raw mut mode,
                mask.as_mut_ptr(),
                mask.len() * WORD_BITS,
                0usize,
                0usize,
            )
        }
    });
    // The mode's high bits are flags.
    match (mode & 0xFF, nodes) {
        // Old kernels call the local policy a preference for no node.
        (libc::MPOL_DEFAULT | LOCAL, _) | (_, None) => Inherited::Nothing,
        (_, Some(nodes)) if nodes.is_empty() => Inherited::Nothing,
        (libc::MPOL_BIND, Some(nodes)) => Inherited::Bind(nodes),
        (libc::MPOL_INTERLEAVE | WEIGHTED_INTERLEAVE, _) => Inherited::Interleave,
        _ => Inherited::Other,
    }
}

/// The members of a mask that the kernel fills. It refuses a mask shorter than its own.
fn grown_mask(mut fill: impl FnMut(&mut [c_ulong]) -> libc::c_long) -> Option<Vec<usize>> {
    (4..12).find_map(|doublings| {
        let mut mask = vec![0; 1 << doublings];
        checked(fill(&mut mask)).ok()?;
        Some(
            (0..mask.len() * WORD_BITS)
                .filter(|bit| mask[bit / WORD_BITS] >> (bit % WORD_BITS) & 1 == 1)
                .collect(),
        )
    })
}

/// Restricts the calling thread to `cpus`.
pub(crate) fn pin(cpus: &[usize]) -> io::Result<()> {
    if let &[id] = cpus
        && id < libc::CPU_SETSIZE as usize
        && core_affinity::set_for_current(core_affinity::CoreId { id })
    {
        return Ok(());
    }
    let mask = bit_mask(cpus);
    // SAFETY: the kernel reads at most the stated size.
    checked(unsafe { libc::syscall(libc::SYS_sched_setaffinity, 0usize, size_of_val(&*mask), mask.as_ptr()) })
}

/// Tells other numasort runtimes on the machine that a core is taken, until it is dropped.
///
/// It is a name in the abstract socket namespace: no file, no traffic, gone with the process.
pub(crate) struct CoreClaim {
    _name: UnixDatagram,
}

pub(crate) fn claim_core(cpu: usize) -> Option<CoreClaim> {
    let name = SocketAddr::from_abstract_name(format!("numasort/core/{cpu}")).ok()?;
    let socket = UnixDatagram::bind_addr(&name).ok()?;
    socket.shutdown(std::net::Shutdown::Both).ok()?;
    Some(CoreClaim { _name: socket })
}

/// The processor time that the calling thread has used.
pub(crate) fn thread_time() -> Duration {
    nix::time::clock_gettime(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID)
        .map_or(Duration::ZERO, Duration::from)
}

/// Runs `body`, and says whether it made the calling thread sleep, as a read from a disk does.
#[cfg(feature = "external")]
pub(crate) fn watch_for_sleep<R>(body: impl FnOnce() -> R) -> (R, bool) {
    use nix::sys::resource::{UsageWho, getrusage};
    let sleeps = || getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.voluntary_context_switches());
    let before = sleeps();
    let result = body();
    (result, sleeps() > before)
}

/// Gives the page cache a hint. A refusal only costs speed.
#[cfg(feature = "external")]
pub(crate) fn advise(file: impl std::os::fd::AsFd, range: std::ops::Range<u64>, advice: super::Advice) {
    use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
    let (advice, step) = match advice {
        // One call reads no more than the device's largest request, which can be this small.
        #[cfg(feature = "cli")]
        super::Advice::ReadSoon => (PosixFadviseAdvice::POSIX_FADV_WILLNEED, 256 << 10),
        super::Advice::NotNeeded => (PosixFadviseAdvice::POSIX_FADV_DONTNEED, usize::MAX),
    };
    // No call has a length of 0, which would mean the rest of the file.
    for start in range.clone().step_by(step) {
        let len = (range.end - start).min(step as u64);
        if let (Ok(start), Ok(len)) = (libc::off_t::try_from(start), libc::off_t::try_from(len)) {
            let _ = posix_fadvise(file.as_fd(), start, len, advice);
        }
    }
}

/// Frees a range of a file's disk space, if its file system can.
#[cfg(any(feature = "arrow", feature = "external"))]
pub(crate) fn punch_hole(file: &std::fs::File, range: std::ops::Range<u64>) {
    use nix::fcntl::{FallocateFlags, fallocate};
    let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    // Offsets have 32 bits on some systems; the space then goes with the file.
    if let (Ok(start), Ok(end)) = (libc::off_t::try_from(range.start), libc::off_t::try_from(range.end)) {
        let _ = fallocate(file, mode, start, end - start);
    }
}
