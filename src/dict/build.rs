//! From keys to a dictionary, in parallel: sort, drop duplicates, partition, build, assemble.

use super::array::ArrayBuilder;
use super::dictionary::{Dictionary, DictionaryBytes};
use super::format::{Directory, LEAF, MAX_PARTITIONS};
use super::partition::{Grouping, Partitioning, partition};
use crate::keys::simd::{Portable, Simd};
use crate::keys::{Store, prefetch_far};
use crate::memory::{cast, zeroed_vec};
use crate::runtime::Call;
use crate::tuning::{CHECKSUM_BYTES_PER_TASK, DICT_KEYS_PER_TASK};
use crate::{Error, Keys, Result, Runtime};

const CHECKSUM_BYTES: usize = size_of::<u32>();

/// Which partitions get a double array of their own. Queries give the same answers with either.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Layout {
    /// LP-DA: one array for each lower-level partition
    #[default]
    Lower,
    /// UP-DA: one array for each upper-level partition
    Upper,
}

/// The settings of a [`Dictionary`]. The same keys and settings give the same bytes on any runtime.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Builder {
    layout: Layout,
    partitions: usize,
    pub(crate) grouping: Grouping,
    /// The most keys, bytes in a key, and units or tail bytes in an array.
    pub(super) limit: usize,
}

impl Dictionary {
    /// Starts configuring a dictionary.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self { layout: Layout::default(), partitions: 8, grouping: Grouping::default(), limit: LEAF as usize }
    }
}

impl Builder {
    /// Which partitions get a double array of their own.
    pub fn layout(mut self, layout: Layout) -> Self {
        self.layout = layout;
        self
    }

    /// The number of upper-level partitions, 1 to 4096. The default is 8.
    ///
    /// Each has at least 16 lower-level ones, for as many workers. Fewer make lookups faster.
    pub fn partitions(mut self, partitions: usize) -> Self {
        self.partitions = partitions;
        self
    }

    /// Builds the dictionary of keys in any order, with or without duplicates. Keys that are
    /// already sorted are only checked.
    ///
    /// There may be fewer than 2^31 distinct keys, each shorter than 2^31 bytes.
    ///
    /// # Errors
    /// Past those limits, if the number of partitions is out of range, or as [`Runtime::sort`].
    pub fn build<'a>(self, runtime: &Runtime, keys: impl Into<Keys<'a>>) -> Result<Dictionary> {
        let keys = keys.into();
        if !(1..=MAX_PARTITIONS).contains(&self.partitions) {
            return Err(Error::Config(format!(
                "a dictionary has 1 to {MAX_PARTITIONS} partitions, not {}",
                self.partitions
            )));
        }
        let build = |call: &Call<'_>| {
            keys.with_store(call, |store| {
                let mut slices = call.tabulate("index", store.len(), |index| store.key_at(index))?;
                if let Some((distinct, lcps)) = self.distinct(call, &slices, None)? {
                    return self.assemble(call, &distinct, &lcps);
                }
                let mut lcps = crate::Lcps::zeroed(slices.len(), 0)?;
                runtime.sort_slices(call, &mut slices, Some(&mut lcps))?;
                let (distinct, lcps) = self.distinct(call, &slices, Some(&lcps))?.expect("sorted keys");
                self.assemble(call, &distinct, &lcps)
            })
        };
        Ok(runtime.run(keys.len(), build)?.0)
    }

    /// The distinct keys with their LCPs, or `None` if the keys are not sorted.
    #[allow(clippy::type_complexity, reason = "two parallel arrays")]
    fn distinct<'k>(
        &self,
        call: &Call<'_>,
        keys: &[&'k [u8]],
        lcps: Option<&crate::Lcps>,
    ) -> Result<Option<(Vec<&'k [u8]>, Vec<u32>)>> {
        let pieces =
            call.map("scan", keys.len(), call.pieces(keys.len(), DICT_KEYS_PER_TASK), |worker, range| {
                worker.advance(range.len());
                let mut kept = Vec::new();
                for index in range {
                    let (previous, key) = (if index == 0 { &[] } else { keys[index - 1] }, keys[index]);
                    if key.len() >= self.limit {
                        return Err(Error::Input(format!(
                            "a dictionary's keys are shorter than {} bytes",
                            self.limit
                        )));
                    } else if lcps.is_none() && index % 64 == 0 {
                        keys[index..].iter().skip(64).take(64).for_each(|key| prefetch_far(key.as_ptr()));
                    }
                    let (lcp, descends) = lcps
                        .map_or_else(|| Portable.compare(previous, key), |lcps| (lcps.length(index), false));
                    if descends {
                        return Ok(None);
                    } else if index == 0 || lcp < key.len() {
                        kept.push((index, lcp as u32));
                    }
                }
                Ok(Some((worker.home, kept)))
            })?;
        let Some(pieces) = pieces.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
        let pieces: Vec<_> = pieces.into_iter().map(|(group, kept)| (group, kept.len(), kept)).collect();
        if pieces.iter().map(|&(_, len, _)| len).sum::<usize>() >= self.limit {
            return Err(Error::Input(format!("a dictionary has fewer than {} keys", self.limit)));
        }
        let distinct =
            call.concatenate("scan", &pieces, |kept, room| room.extend(kept, |&(index, _)| keys[index]))?;
        let lcps = call.concatenate("scan", &pieces, |kept, room| room.extend(kept, |&(_, lcp)| lcp))?;
        Ok(Some((distinct, lcps)))
    }

    fn assemble(&self, call: &Call<'_>, keys: &[&[u8]], lcps: &[u32]) -> Result<Dictionary> {
        let Partitioning { tables, mut parts, spans } = partition(keys, self.partitions, self.grouping);
        let mut leaves = zeroed_vec::<u8>(4 * keys.len())?;
        let arrays = if self.layout == Layout::Lower { parts.len() } else { self.partitions };
        let mut members: Vec<Vec<_>> = (0..arrays).map(|_| Vec::new()).collect();
        let mut free = leaves.as_chunks_mut().0;
        for (number, (part, span)) in parts.iter_mut().zip(spans).enumerate() {
            part.array = if self.layout == Layout::Lower { number as u32 } else { part.group };
            members[part.array as usize].push((
                part,
                free.split_off_mut(..span.0.len()).expect("a leaf for each key"),
                span,
            ));
        }
        let built = call.map(
            "build",
            keys.len(),
            members.into_iter().enumerate().map(|(array, members)| (group_of(call, array, arrays), members)),
            |worker, members| {
                let mut array = ArrayBuilder::new(self.limit);
                for (part, leaves, (ranks, depth)) in members {
                    worker.advance(ranks.len());
                    part.root = array.add(keys, lcps, ranks, depth, leaves)?;
                }
                array.units.iter_mut().for_each(|unit| *unit = unit.map(u32::to_le));
                Ok((array.units, array.tail))
            },
        )?;

        let sizes: Vec<[u32; 2]> =
            built.iter().map(|(units, tail)| [units.len() as u32, tail.len() as u32]).collect();
        let start = Directory::encode(keys.len(), self.partitions, &tables, &parts, &sizes);
        let units = built.iter().map(|(units, _)| cast(units));
        let sections: Vec<&[u8]> = [&start[..]]
            .into_iter()
            .chain(units)
            .chain([&leaves[..]])
            .chain(built.iter().map(|(_, tail)| &tail[..]))
            .collect();
        let bytes = join_with_checksum(call, &sections)?;
        Ok(Dictionary {
            directory: Directory::parse(&bytes[..bytes.len() - CHECKSUM_BYTES]).map_err(Error::Input)?,
            storage: DictionaryBytes::Owned(bytes),
        })
    }
}

/// The group that takes item `index` of `count`.
fn group_of(call: &Call<'_>, index: usize, count: usize) -> usize {
    index * call.layout.groups.len() / count
}

/// The `sections` end to end, and then their checksum, which [`verify`](super::format::verify) checks.
fn join_with_checksum(call: &Call<'_>, sections: &[&[u8]]) -> Result<Vec<u8>> {
    let len: usize = sections.iter().map(|section| section.len()).sum();
    let mut bytes = zeroed_vec::<u8>(len + CHECKSUM_BYTES)?;
    let mut free = &mut bytes[..];
    let pieces = sections.iter().enumerate().flat_map(|(index, section)| {
        section
            .chunks(CHECKSUM_BYTES_PER_TASK)
            .map(move |piece| (group_of(call, index, sections.len()), piece))
    });
    let checksums = call.map(
        "write",
        len,
        pieces.filter_map(|(group, piece)| Some((group, (piece, free.split_off_mut(..piece.len())?)))),
        |worker, (piece, target)| {
            let mut checksum = crc32fast::Hasher::new();
            checksum.update(piece);
            target.copy_from_slice(piece);
            worker.advance(piece.len());
            Ok(checksum)
        },
    )?;
    let mut checksum = crc32fast::Hasher::new();
    checksums.iter().for_each(|piece| checksum.combine(piece));
    bytes[len..].copy_from_slice(&checksum.finalize().to_le_bytes());
    Ok(bytes)
}
