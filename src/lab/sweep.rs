//! A study's flags, and the runtimes that they stand for.

use clap::ValueEnum;

use super::burstsort::{self, Improvement};
use super::results::Setting;
use super::splitters::{AUTO, NamedSplitters};
use crate::keys::code::MAX_CHARS;
use crate::tuning::MergeOptions;
use crate::{Algorithm, Builder, Pinning, Placement, Result, Runtime, Topology};

/// What numasort adds to the thesis's splitters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Guard {
    /// A large job is halved before an LCP-level scan
    ScanHalving,
    /// A lopsided cut is followed by a halving
    LopsidedHalving,
}

/// The thesis's ways to hand out work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum ThesisPolicy {
    /// Large jobs first, then small ones
    LargeFirst,
    /// Only the largest running job splits again
    OnlyLargest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum RunShape {
    /// Each key goes to a random run
    Interleaved,
    /// Each run holds one range of the keys
    Disjoint,
    /// One run has nine keys in ten
    OneLong,
    /// Nine keys in ten are equal
    MostlyEqual,
}

/// What to sweep. Lists are separated by commas.
#[derive(Debug, clap::Args)]
pub(super) struct Sweep {
    /// Sort all suffixes of the file, not its lines
    #[arg(long)]
    pub suffixes: bool,
    /// Algorithms to run
    #[arg(long, alias = "algorithm", value_delimiter = ',', default_value = "ps5,lcp-mergesort")]
    pub algorithms: Vec<Algorithm>,
    /// Splitters to run
    #[arg(long, alias = "splitter", value_delimiter = ',')]
    splitters: Vec<String>,
    /// Numbers of workers [default: powers of two, and all]
    #[arg(long, value_delimiter = ',')]
    threads: Vec<usize>,
    /// Numbers of nodes; any but the machine's own is emulated [default: its own, and 4 if that is 1]
    #[arg(long, value_delimiter = ',')]
    nodes: Vec<usize>,
    /// Cache widths; all but the last run only with the most threads and the last splitter
    #[arg(long, value_delimiter = ',', default_value = "0,1,2,5")]
    cache_chars: Vec<usize>,
    /// Timed runs of each setting; the settings take turns
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    pub repeats: u32,
    /// Improvements of burstsort to switch off
    #[arg(long, value_delimiter = ',')]
    pub without: Vec<Improvement>,
    /// Guards of the splitters to switch off
    #[arg(long, value_delimiter = ',')]
    pub guards_off: Vec<Guard>,
    /// Policies of the thesis to switch on
    #[arg(long, value_delimiter = ',')]
    pub policies: Vec<ThesisPolicy>,
    /// Numbers of runs, K, for the merges of a sample of the keys
    #[arg(long, value_delimiter = ',', default_value = "2,4,16,64,256", value_parser = clap::value_parser!(u16).range(1..))]
    pub ways: Vec<u16>,
    /// Shapes of those runs
    #[arg(long, value_delimiter = ',', default_value = "interleaved,disjoint,one-long,mostly-equal")]
    pub shapes: Vec<RunShape>,
    /// The most keys in that sample; 0 leaves the merges out
    #[arg(long, value_name = "N", default_value_t = 500_000)]
    pub merge_keys: usize,
    /// Also sort externally, with each strategy, in this much memory
    #[arg(long, value_name = "SIZE", value_parser = crate::stream::budget::parse_size)]
    pub memory: Option<usize>,
    /// Leave out the paper's baseline
    #[arg(long)]
    no_baseline: bool,
}

impl Sweep {
    /// The splitters that were asked for, in the flag's order.
    pub fn splitters(&self, known: &NamedSplitters) -> Vec<&'static str> {
        let names = known.names();
        self.splitters.iter().filter_map(|asked| names.iter().copied().find(|name| name == asked)).collect()
    }

    /// The settings to measure. Not every combination is one: splitters and cache widths vary only where there is a
    /// merge, and the widths only with the last splitter and the most threads.
    pub fn settings(&self, machine: &Topology, known: &NamedSplitters) -> Vec<Setting> {
        let splitters = self.splitters(known);
        let cpus = machine.usable_cpus();
        let own = machine.nodes().iter().filter(|node| !node.allowed_cpus.is_empty()).count();
        let or_default =
            |given: &[usize], default: Vec<usize>| if given.is_empty() { default } else { given.to_vec() };
        let threads = or_default(
            &self.threads,
            (0..).map(|power| 1 << power).take_while(|&threads| threads < cpus).chain([cpus]).collect(),
        );
        let most = threads.iter().max().copied();
        let mut settings = Vec::new();
        let setting = |algorithm, splitter, threads, nodes, cache_chars| Setting {
            algorithm,
            splitter,
            threads,
            nodes,
            cache_chars,
            baseline: false,
            emulated: nodes != own,
            oversubscribed: threads > cpus,
        };
        for nodes in or_default(&self.nodes, if own == 1 { vec![1, 4] } else { vec![own] }) {
            for (&algorithm, &threads) in self
                .algorithms
                .iter()
                .flat_map(|algorithm| threads.iter().map(move |threads| (algorithm, threads)))
            {
                for (&splitter, &width) in splitters
                    .iter()
                    .flat_map(|splitter| self.cache_chars.iter().map(move |width| (splitter, width)))
                {
                    let last_splitter = Some(&splitter) == splitters.last();
                    let last_width = Some(&width) == self.cache_chars.last();
                    let merges = nodes > 1 || !algorithm.distributes();
                    if last_splitter && last_width
                        || merges && (last_width || last_splitter && Some(threads) == most)
                    {
                        settings.push(setting(algorithm, splitter, threads, nodes, width));
                    }
                }
            }
        }
        let baseline =
            |&threads| Setting { baseline: true, ..setting(Algorithm::Ps5, AUTO, threads, own, MAX_CHARS) };
        settings.extend(threads.iter().filter(|_| !self.no_baseline).map(baseline));
        settings
    }

    pub fn runtime(&self, setting: Setting, known: &NamedSplitters) -> Result<Runtime> {
        let mut builder = Runtime::builder()
            .algorithm(setting.algorithm)
            .threads(setting.threads)
            .cache_chars(setting.cache_chars);
        if setting.baseline {
            builder = builder.placement(Placement::Interleaved).pinning(Pinning::None);
        } else if setting.emulated {
            builder = builder.topology(Topology::emulated_nodes(setting.nodes)?);
        }
        self.build(builder, setting.splitter, known)
    }

    /// A runtime with this study's switches, and the splitter of that name.
    pub fn build(&self, builder: Builder, splitter: &str, known: &NamedSplitters) -> Result<Runtime> {
        let mut runtime = known.set(builder.build()?, splitter);
        runtime.settings.tuning.burst = burstsort::without(&self.without);
        runtime.settings.tuning.merge = MergeOptions {
            scan_halving: !self.guards_off.contains(&Guard::ScanHalving),
            lopsided_halving: !self.guards_off.contains(&Guard::LopsidedHalving),
            large_first: self.policies.contains(&ThesisPolicy::LargeFirst),
            only_largest: self.policies.contains(&ThesisPolicy::OnlyLargest),
            planned_workers: None,
        };
        // Every input goes to the workers, however small: they are what is being studied.
        runtime.settings.tuning.inline_keys = runtime.settings.tuning.inline_keys.min(1024);
        runtime.settings.tuning.node_keys = 1;
        Ok(runtime)
    }
}
