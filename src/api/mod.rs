//! The public entry points. They read keys, run the sort, and move the caller's elements last.

mod builder;
mod custom;
mod elements;
pub(crate) mod gather;
mod global;
mod keys;
mod lcps;
mod merging;
mod numbers;
mod numeric_keys;
mod sinks;
mod slices;
mod sorting;

use std::fmt;
use std::sync::{Arc, Mutex, OnceLock};

pub use builder::Builder;
pub use custom::Item;
pub use global::{argsort, sort, sort_by_key};
pub use keys::{Keys, Offset};
pub use lcps::Lcps;
pub use merging::Run;
pub use numbers::{argsort_numbers, sort_by_number, sort_numbers, sort_pairs};
pub use numeric_keys::{Number, NumericKey};
#[cfg(feature = "arrow")]
pub(crate) use {global::shared_runtime, merging::Known};

use crate::context::Context;
use crate::keys::AnyStore;
use crate::keys::simd::Backend;
use crate::merge::AnySplitter;
use crate::runtime::{Call, Layout, Pool, ScratchHook, Threads, lock};
use crate::tuning::Tuning;
use crate::{Algorithm, Control, HostThreads, Result, Split, Splitter, Stats, Topology};

/// What a call does, as opposed to who runs it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub algorithm: Algorithm,
    pub splitter: Splitter,
    pub cache_chars: usize,
    pub return_chars: bool,
    pub trace: bool,
    pub tuning: Tuning,
    pub backend: Backend,
}

/// The workers, shared by a runtime and its clones.
struct Crew {
    topology: Topology,
    layout: Arc<Layout>,
    host: Option<Arc<dyn HostThreads>>,
    scratch_hook: Option<Arc<ScratchHook>>,
    pool: OnceLock<Pool>,
    starting: Mutex<()>,
}

/// Worker threads pinned to NUMA nodes, and the settings to sort with.
///
/// A runtime is reusable and takes calls from many threads at once. Its workers start with the
/// first large input and sleep when idle. Clones share them; dropping the last clone joins them.
///
/// ```
/// use numasort::{Algorithm, Runtime};
///
/// let runtime = Runtime::builder().threads(2).algorithm(Algorithm::Ps5).build()?;
/// let mut words = ["pear", "apple", "apricot"];
/// let (lcps, stats) = runtime.sort_with_lcps(&mut words)?;
/// assert_eq!(words, ["apple", "apricot", "pear"]);
/// assert!(lcps.lengths().eq([0, 2, 0]));
/// assert_eq!(stats.keys, 3);
/// # Ok::<(), numasort::Error>(())
/// ```
#[derive(Clone)]
pub struct Runtime {
    crew: Arc<Crew>,
    pub(crate) settings: Settings,
    control: Option<Control>,
    /// The sum of its calls' statistics, if that is wanted.
    totals: Option<Arc<Mutex<Stats>>>,
    pub(crate) custom_splitter: Option<Arc<dyn Split>>,
}

impl Runtime {
    /// A runtime with the default settings, on all CPUs that the process may use.
    ///
    /// # Errors
    /// As [`Builder::build`].
    pub fn new() -> Result<Self> {
        Self::builder().build()
    }

    /// Starts configuring a runtime.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// The same workers and settings, with calls answering to `control`.
    #[must_use]
    pub fn with_control(&self, control: Control) -> Self {
        Self { control: Some(control), ..self.clone() }
    }

    /// The same workers and settings, with each call's statistics added to `totals`.
    #[cfg(feature = "parquet")]
    pub(crate) fn with_totals(&self, totals: Arc<Mutex<Stats>>) -> Self {
        Self { totals: Some(totals), ..self.clone() }
    }

    /// The number of workers.
    pub fn threads(&self) -> usize {
        self.crew.layout.workers()
    }

    /// The machine that the workers are laid out on.
    pub fn topology(&self) -> &Topology {
        &self.crew.topology
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.crew.layout
    }

    pub(crate) fn splitter(&self) -> AnySplitter<'_> {
        self.custom_splitter
            .as_deref()
            .map_or(AnySplitter::Builtin(self.settings.splitter), AnySplitter::Custom)
    }

    /// Whether the user expects threads beside the calling one that are not the host's.
    #[cfg(feature = "external")]
    pub(crate) fn may_start_threads(&self) -> bool {
        self.threads() > 1 && self.crew.host.is_none()
    }

    /// Starts a runtime of *readers*: threads on the same nodes that wait for a disk, so that the workers need not.
    /// `None` if no thread may be started, or one is refused.
    #[cfg(feature = "external")]
    pub(crate) fn start_readers(&self) -> Option<Self> {
        use crate::tuning::stream::{READERS_PER_GROUP, WORKERS_PER_READER};
        let [least, most] = READERS_PER_GROUP;
        let layout = self.layout().restaffed(|workers| (workers / WORKERS_PER_READER).clamp(least, most));
        let crew = Crew {
            topology: self.topology().clone(),
            layout: Arc::new(layout),
            host: None,
            scratch_hook: None,
            pool: OnceLock::new(),
            starting: Mutex::new(()),
        };
        let pool = self.may_start_threads().then(|| Pool::start(&crew.layout, "read"))?.ok()?;
        crew.pool.get_or_init(|| pool);
        let settings = Settings { trace: false, ..self.settings };
        Some(Self { crew: Arc::new(crew), settings, control: None, totals: None, custom_splitter: None })
    }

    /// Opens a call. Only one that is `large` gets the workers.
    pub(crate) fn call(&self, large: bool) -> Result<Call<'_>> {
        let crew = &*self.crew;
        let threads = match &crew.host {
            _ if !large => Threads::Caller,
            Some(host) => Threads::Host(&**host),
            None if self.threads() == 1 => Threads::Caller,
            None => Some(self.pool()?).filter(|pool| pool.is_usable()).map_or(Threads::Caller, Threads::Pool),
        };
        let call = Call::new(
            &crew.layout,
            threads,
            self.control.as_ref(),
            self.settings.trace,
            crew.scratch_hook.as_deref(),
        );
        call.report(|stats| stats.simd = self.settings.backend.name());
        call.check()?;
        Ok(call)
    }

    /// Runs `body` as one call on `len` keys.
    pub(crate) fn run<R>(&self, len: usize, body: impl FnOnce(&Call<'_>) -> Result<R>) -> Result<(R, Stats)> {
        let call = self.call(len > self.settings.tuning.inline_keys)?;
        call.report(|stats| stats.keys = len);
        let result = body(&call)?;
        let stats = call.finish();
        self.totals.as_ref().inspect(|totals| lock(totals).add(&stats));
        Ok((result, stats))
    }

    /// Room for the LCPs that a public call returns.
    fn new_lcps(&self, len: usize) -> Result<Lcps> {
        Lcps::zeroed(len, if self.settings.return_chars { self.settings.cache_chars } else { 0 })
    }

    pub(crate) fn pool(&self) -> Result<&Pool> {
        if let Some(pool) = self.crew.pool.get() {
            return Ok(pool);
        }
        let _alone = lock(&self.crew.starting);
        match self.crew.pool.get() {
            Some(pool) => Ok(pool),
            None => Pool::start(&self.crew.layout, "n").map(|pool| self.crew.pool.get_or_init(|| pool)),
        }
    }

    pub(crate) fn context<'c>(&'c self, call: &'c Call<'c>, keys: AnyStore<'c>) -> Context<'c> {
        Context {
            call,
            keys,
            backend: self.settings.backend,
            tuning: &self.settings.tuning,
            width: self.settings.cache_chars,
        }
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { algorithm, splitter, cache_chars, .. } = &self.settings;
        let mut fields = f.debug_struct("Runtime");
        fields.field("threads", &self.threads()).field("algorithm", algorithm).field("splitter", splitter);
        fields.field("cache_chars", cache_chars).finish_non_exhaustive()
    }
}
