//! The file format, as `docs/dictionaries.md` describes it. Reading trusts nothing: the directory
//! is checked here, and every index that comes from an array is checked where it is used.

use std::ops::Range;

pub(super) const VERSION: u32 = 1;
pub(super) const MAX_PARTITIONS: usize = 4096;
const MAGIC: &[u8; 8] = b"NUMADICT";
/// A code is a byte plus one, or 0 for the end of a key.
pub(super) const CODES: usize = 257;

/// In a table's entry: the number of a further table. Otherwise it is 0 or a part's number plus 1.
pub(super) const TABLE: u32 = 1 << 31;
/// In a unit's base: the unit is a leaf, and the rest is an offset in the tail.
pub(super) const LEAF: u32 = 1 << 31;
/// A child is at its parent's base plus its code, less this; so no base is negative.
pub(super) const BIAS: u32 = 256;
/// A unit's check has the code that leads to it in this many bits, and its skip above them.
pub(super) const CODE_BITS: u32 = 9;
/// In place of the code, for a root or a free unit.
pub(super) const NO_CODE: u32 = (1 << CODE_BITS) - 1;

/// A node of the partition query table: bytes that all its keys share next, then a choice by code.
#[derive(Clone)]
pub(super) struct PrefixTable {
    pub skip: Vec<u8>,
    /// The table and the code that lead here; zeros for the first.
    pub parent: (u32, u32),
    pub entries: [u32; CODES],
}

/// A lower-level partition: consecutive keys under one root of one double array.
#[derive(Clone, Copy, Default)]
pub(super) struct Partition {
    pub first_rank: u32,
    pub parent: (u32, u32),
    /// Its upper-level partition.
    pub group: u32,
    pub array: u32,
    pub root: u32,
}

/// Where a double array lies in the file.
#[derive(Clone)]
pub(super) struct Array {
    pub units: Range<usize>,
    pub tail: Range<usize>,
}

/// All that a search needs of a part, in one cache line.
#[repr(align(64))]
pub(super) struct Start {
    pub array: Array,
    pub root: [u8; 8],
}

#[derive(Default)]
pub(super) struct Directory {
    pub keys: usize,
    pub groups: usize,
    pub tables: Vec<PrefixTable>,
    pub parts: Vec<Partition>,
    pub starts: Vec<Start>,
    #[cfg(feature = "cli")]
    pub arrays: Vec<Array>,
    /// Where each rank's tail offset lies in the file.
    pub leaves: Range<usize>,
}

/// Checks the magic, the version and the checksum, and returns the bytes before the checksum.
pub(super) fn verify(bytes: &[u8]) -> Result<&[u8], String> {
    let mut reader = Reader { bytes, at: 0 };
    if reader.bytes(MAGIC.len()) != Some(MAGIC) {
        return Err("it does not start as one".into());
    } else if let Some(version) = reader.word().filter(|&version| version != VERSION) {
        return Err(format!("it has format version {version}, and this release reads version {VERSION}"));
    }
    let intact =
        bytes.split_last_chunk().filter(|(body, checksum)| crc32fast::hash(body).to_le_bytes() == **checksum);
    intact.map(|(body, _)| body).ok_or_else(|| "it is damaged or cut short".into())
}

struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    fn range(&mut self, len: usize) -> Option<Range<usize>> {
        let end = self.at.checked_add(len).filter(|&end| end <= self.bytes.len())?;
        Some(std::mem::replace(&mut self.at, end)..end)
    }

    fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.range(len).map(|range| &self.bytes[range])
    }

    fn words<const N: usize>(&mut self) -> Option<[u32; N]> {
        let words = self.bytes(4 * N)?.as_chunks().0;
        Some(std::array::from_fn(|index| u32::from_le_bytes(words[index])))
    }

    fn word(&mut self) -> Option<u32> {
        self.words().map(|[word]| word)
    }
}

impl Directory {
    /// The start of a file whose arrays have these numbers of units and tail bytes. All units, then
    /// the leaves, all tails and the checksum follow it.
    pub fn encode(
        keys: usize,
        groups: usize,
        tables: &[PrefixTable],
        parts: &[Partition],
        arrays: &[[u32; 2]],
    ) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        let mut put = |words: &[u32]| bytes.extend(words.iter().flat_map(|word| word.to_le_bytes()));
        put(&[
            VERSION,
            keys as u32,
            groups as u32,
            tables.len() as u32,
            parts.len() as u32,
            arrays.len() as u32,
        ]);
        for table in tables {
            put(&[table.parent.0, table.parent.1, table.skip.len() as u32]);
            put(&table.entries);
        }
        parts.iter().for_each(|part| {
            put(&[part.first_rank, part.parent.0, part.parent.1, part.group, part.array, part.root])
        });
        put(arrays.as_flattened());
        tables.iter().for_each(|table| bytes.extend(&table.skip));
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        bytes
    }

    /// Reads a file without its checksum.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        Self::read(&mut Reader { bytes, at: MAGIC.len() + 4 })
            .filter(Self::is_consistent)
            .ok_or_else(|| "its directory is malformed".into())
    }

    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let [keys, groups, tables, parts, arrays] = reader.words()?;
        let headers: Vec<([u32; 3], [u32; CODES])> =
            (0..tables).map(|_| reader.words().zip(reader.words())).collect::<Option<_>>()?;
        let part = |[first_rank, table, code, group, array, root]: [u32; 6]| Partition {
            first_rank,
            parent: (table, code),
            group,
            array,
            root,
        };
        let parts: Vec<Partition> = (0..parts).map(|_| reader.words().map(part)).collect::<Option<_>>()?;
        let sizes: Vec<[u32; 2]> = (0..arrays).map(|_| reader.words()).collect::<Option<_>>()?;
        let table = |([table, code, skip], entries): ([u32; 3], _)| {
            Some(PrefixTable { skip: reader.bytes(skip as usize)?.to_vec(), parent: (table, code), entries })
        };
        let tables = headers.into_iter().map(table).collect::<Option<_>>()?;
        reader.range(reader.at.wrapping_neg() % 8)?;
        let units: Vec<_> = sizes
            .iter()
            .map(|&[units, _]| reader.range((units as usize).checked_mul(8)?))
            .collect::<Option<_>>()?;
        let leaves = reader.range((keys as usize).checked_mul(4)?)?;
        let arrays: Vec<Array> = units
            .into_iter()
            .zip(sizes)
            .map(|(units, [_, tail])| Some(Array { units, tail: reader.range(tail as usize)? }))
            .collect::<Option<_>>()?;
        let start = |part: &Partition| {
            let array = arrays.get(part.array as usize)?.clone();
            Some(Start {
                root: *reader.bytes[array.units.clone()].as_chunks().0.get(part.root as usize)?,
                array,
            })
        };
        let starts = parts.iter().map(start).collect::<Option<_>>()?;
        (reader.at == reader.bytes.len()).then_some(Self {
            keys: keys as usize,
            groups: groups as usize,
            tables,
            parts,
            starts,
            #[cfg(feature = "cli")]
            arrays,
            leaves,
        })
    }

    /// Whether every number names something, and the tables form a tree that queries cannot circle in.
    fn is_consistent(&self) -> bool {
        let valid_parent =
            |(table, code): (u32, u32), below: usize| (table as usize) < below && (code as usize) < CODES;
        let valid_table = |(index, table): (usize, &PrefixTable)| {
            let valid_entry = |&entry: &u32| {
                entry.checked_sub(TABLE).map_or(entry as usize <= self.parts.len(), |next| {
                    (index + 1..self.tables.len()).contains(&(next as usize))
                })
            };
            (index == 0 || valid_parent(table.parent, index)) && table.entries.iter().all(valid_entry)
        };
        let valid_part = |part: &Partition| {
            valid_parent(part.parent, self.tables.len())
                && (part.group as usize) < self.groups
                && (part.first_rank as usize) < self.keys
        };
        !self.tables.is_empty()
            && self.groups <= MAX_PARTITIONS
            && self.tables.iter().enumerate().all(valid_table)
            && self.parts.iter().all(valid_part)
            && self.parts.is_sorted_by_key(|part| part.first_rank)
    }
}
