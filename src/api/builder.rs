//! Configuring a [`Runtime`].

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use super::{Crew, Runtime, Settings};
use crate::keys::code::MAX_CHARS;
use crate::keys::simd::Backend;
use crate::runtime::{Layout, ScratchHook};
use crate::topology::{self, MAX_THREADS};
use crate::tuning::Tuning;
use crate::{Algorithm, Error, HostThreads, Pinning, Placement, Result, Split, Splitter, Topology};

/// The settings of a [`Runtime`]. None of them changes the order that comes out.
#[derive(Clone, Default)]
#[must_use]
pub struct Builder {
    threads: Option<usize>,
    topology: Option<Topology>,
    pinning: Pinning,
    placement: Option<Placement>,
    no_helping: bool,
    algorithm: Algorithm,
    splitter: Splitter,
    custom_splitter: Option<Arc<dyn Split>>,
    cache_chars: Option<usize>,
    return_chars: bool,
    trace: bool,
    host: Option<Arc<dyn HostThreads>>,
    scratch_hook: Option<Arc<ScratchHook>>,
}

impl Builder {
    /// The number of workers, 1 to 8192. The default is [`Topology::usable_cpus`]. With 1,
    /// everything runs on the calling thread.
    pub fn threads(mut self, threads: usize) -> Self {
        self.threads = Some(threads);
        self
    }

    /// The machine to lay the workers out on. The default is [`Topology::detect`].
    pub fn topology(mut self, topology: Topology) -> Self {
        self.topology = Some(topology);
        self
    }

    /// Where workers may run.
    pub fn pinning(mut self, pinning: Pinning) -> Self {
        self.pinning = pinning;
        self
    }

    /// Where scratch memory and loaded files go. The default is [`Placement::Local`], unless the process has a
    /// memory policy of its own, as from `numactl`: then that decides.
    pub fn placement(mut self, placement: Placement) -> Self {
        self.placement = Some(placement);
        self
    }

    /// Whether a node that has run dry helps the nearest busy one. The default is yes.
    pub fn helping(mut self, helping: bool) -> Self {
        self.no_helping = !helping;
        self
    }

    /// How each node sorts its keys.
    pub fn algorithm(mut self, algorithm: Algorithm) -> Self {
        self.algorithm = algorithm;
        self
    }

    /// How merges are cut into jobs.
    pub fn splitter(mut self, splitter: Splitter) -> Self {
        (self.splitter, self.custom_splitter) = (splitter, None);
        self
    }

    /// Cuts merges with a splitter of your own, in place of a built-in one. Slices are then not sorted in place, so
    /// that invalid cuts or a panic leave them as they were.
    pub fn custom_splitter(mut self, splitter: impl Split + 'static) -> Self {
        self.custom_splitter = Some(Arc::new(splitter));
        self
    }

    /// How many characters are cached after each LCP: 0 to 5. The default is 5.
    pub fn cache_chars(mut self, chars: usize) -> Self {
        self.cache_chars = Some(chars);
        self
    }

    /// Whether [`Lcps`](crate::Lcps) hold the cached characters too, which spares a later merge
    /// most reads of keys. By default they hold lengths alone, which cost a sort less.
    pub fn return_chars(mut self, wanted: bool) -> Self {
        self.return_chars = wanted;
        self
    }

    /// Whether calls record every task in [`Stats::trace`](crate::Stats::trace).
    pub fn trace(mut self, trace: bool) -> Self {
        self.trace = trace;
        self
    }

    /// Runs on the host's threads, and starts and pins none. Each takes the tasks of the node that it is
    /// running on first, and gets that node's scratch memory.
    pub fn host_threads(mut self, host: impl HostThreads + 'static) -> Self {
        self.host = Some(Arc::new(host));
        self
    }

    /// For the placement tests, and no part of the stable API: `hook` gets the addresses and the
    /// intended node of each large scratch buffer, just before its release. If it panics while the caller's
    /// elements are out of place, the process aborts.
    #[doc(hidden)]
    pub fn inspect_scratch(mut self, hook: impl Fn(Range<usize>, usize) + Send + Sync + 'static) -> Self {
        self.scratch_hook = Some(Arc::new(hook));
        self
    }

    /// Checks the settings and makes the runtime. No thread starts yet.
    ///
    /// # Errors
    /// If a setting is out of range, or the topology cannot be read.
    pub fn build(self) -> Result<Runtime> {
        let cache_chars = self.cache_chars.unwrap_or(MAX_CHARS);
        if cache_chars > MAX_CHARS {
            return Err(Error::Config(format!(
                "the cache holds 0 to {MAX_CHARS} characters, not {cache_chars}"
            )));
        }
        let topology = self.topology.map_or_else(Topology::detect, Ok)?;
        let threads = self.threads.unwrap_or_else(|| topology.usable_cpus());
        if !(1..=MAX_THREADS).contains(&threads) {
            return Err(Error::Config(format!("a runtime has 1 to {MAX_THREADS} threads, not {threads}")));
        }
        let layout =
            Arc::new(Layout::new(&topology, threads, self.pinning, self.placement, !self.no_helping));
        let crew = Crew {
            topology,
            layout,
            host: self.host,
            scratch_hook: self.scratch_hook,
            pool: OnceLock::new(),
            starting: Mutex::new(()),
        };
        let Self { algorithm, splitter, return_chars, trace, .. } = self;
        let settings = Settings {
            algorithm,
            splitter,
            cache_chars,
            return_chars,
            trace,
            tuning: Tuning::for_caches(topology::caches()),
            backend: Backend::chosen()?,
        };
        Ok(Runtime {
            crew: Arc::new(crew),
            settings,
            control: None,
            totals: None,
            custom_splitter: self.custom_splitter,
        })
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("threads", &self.threads)
            .field("algorithm", &self.algorithm)
            .finish_non_exhaustive()
    }
}
