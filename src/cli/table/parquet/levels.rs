//! Checks the levels of a leaf, which say where its lists start and which of its values are null.
//!
//! Levels are copied to the output without ever being put together into values. So damage to them would pass unseen,
//! and give a file that no reader can open.

use parquet::basic::Repetition;
use parquet::errors::Result;
use parquet::schema::types::{SchemaDescriptor, Type};

use super::source::contradiction;

/// A hash of the lengths of the lists that a leaf shares with the leaf before it, and of those that it shares with the
/// leaf after it. The keys and the values of a map must agree in them, for instance.
#[derive(Clone, Copy, Default)]
pub(super) struct SharedLists {
    pub before: u64,
    pub after: u64,
}

/// Follows the levels of one chunk.
pub(super) struct LevelCheck {
    most_defined: i16,
    /// For each repetition level, the definition level from which that level's list has an element. The first is 0.
    filled_levels: Vec<i16>,
    /// How many of the lists around this leaf also hold the leaf before it, and how many the leaf after it.
    shared_depths: [usize; 2],
    shared_hashes: [u64; 2],
}

impl LevelCheck {
    pub fn new(schema: &SchemaDescriptor, leaf: usize) -> Self {
        let descriptor = schema.column(leaf);
        let mut filled_levels = vec![0];
        let mut shared_depths = [0; 2];
        if descriptor.max_rep_level() > 0 {
            let own = ancestry(schema, leaf);
            let optional_fields = own.iter().filter(|field| repetition(field) != Repetition::REQUIRED);
            filled_levels.extend(
                (1..).zip(optional_fields).filter(|(_, field)| is_list(field)).map(|(level, _)| level),
            );
            let neighbours =
                [leaf.checked_sub(1), Some(leaf + 1).filter(|&next| next < schema.num_columns())];
            shared_depths = neighbours.map(|other| {
                let theirs = other.map_or(Vec::new(), |other| ancestry(schema, other));
                let shared = own.iter().zip(theirs).take_while(|(own, theirs)| std::ptr::eq(**own, *theirs));
                shared.filter(|(field, _)| is_list(field)).count()
            });
        }
        Self { most_defined: descriptor.max_def_level(), filled_levels, shared_depths, shared_hashes: [0; 2] }
    }

    /// Takes the levels of some whole rows. Fails on levels that no valid file has.
    pub fn take(&mut self, defined: &[i16], repeated: &[i16]) -> Result<()> {
        let most_defined = defined.iter().fold(0, |most, &level| most.max(level as u16));
        if most_defined > self.most_defined as u16 || !self.continues_only_filled_lists(defined, repeated) {
            return Err(contradiction("a page has impossible levels"));
        }
        for (hash, depth) in
            self.shared_hashes.iter_mut().zip(self.shared_depths).filter(|&(_, depth)| depth > 0)
        {
            for (&defined, &repeated) in
                defined.iter().zip(repeated).filter(|&(_, &level)| level as usize <= depth)
            {
                let entry = (defined.min(self.filled_levels[depth]) as u64) << 16 | repeated as u64;
                *hash = crate::random::mix(hash.wrapping_add(entry + 1));
            }
        }
        Ok(())
    }

    /// Whether each entry that continues a list is an element of that list, and comes after another element.
    fn continues_only_filled_lists(&self, defined: &[i16], repeated: &[i16]) -> bool {
        let mut previous = 0;
        defined.iter().zip(repeated).all(|(&defined, &repeated)| {
            let least = defined.min(std::mem::replace(&mut previous, defined));
            self.filled_levels.get(repeated as usize).is_some_and(|&filled| least >= filled)
        })
    }

    pub fn shared_lists(&self) -> SharedLists {
        let [before, after] = self.shared_hashes;
        SharedLists { before, after }
    }
}

fn repetition(field: &Type) -> Repetition {
    let about = field.get_basic_info();
    if about.has_repetition() { about.repetition() } else { Repetition::REQUIRED }
}

fn is_list(field: &Type) -> bool {
    repetition(field) == Repetition::REPEATED
}

/// The fields from a top-level column down to `leaf`.
fn ancestry(schema: &SchemaDescriptor, leaf: usize) -> Vec<&Type> {
    let wanted = schema.columns()[leaf].self_type();
    let mut path = Vec::new();
    // Fields may share a name, so the leaf is found by its address.
    let mut pending = vec![(schema.get_column_root(leaf), 0)];
    while let Some((field, depth)) = pending.pop() {
        path.truncate(depth);
        path.push(field);
        if std::ptr::eq(field, wanted) {
            break;
        } else if field.is_group() {
            pending.extend(field.get_fields().iter().map(|child| (&**child, depth + 1)));
        }
    }
    path
}
