//! Finds a key's bucket from a sorted sample, with one or two table look-ups and mostly no comparison.
//!
//! A key gets a 32-bit *place* on a [`Curve`], whose top bits pick a *zone*. From the sampled keys before and in that
//! zone, interpolation guesses the key's rank in the sample: its *notch*. If the guesses are good, consecutive notches
//! are a bucket.
//!
//! Otherwise buckets are cut at sampled splitter keys, and a table gives the first bucket of each notch. A splitter key
//! moves to the start of its notch if few sampled keys lie between. Those that cannot are found by a binary search of a
//! fixed number of steps. A frequent key `k` gets a bucket of its own, between the splitter keys `k` and `k + 1`.
//!
//! So buckets are even for any keys, and the curve decides only the speed.

use super::key::{Key, Ruler, greater, is_less, lesser, logarithm, predecessor, successor};
use crate::tuning::numbers::{BATCH, OVERSAMPLING, UNEVEN_MEANS};

const ZONE_BITS: u32 = 11;
/// The bits of a place within its zone.
const INNER_BITS: u32 = 32 - ZONE_BITS;

/// Turns a key's distance from the least sampled key into its place. Places never fall as keys rise.
#[derive(Clone, Copy)]
enum Curve {
    /// The distance's highest bits, which follow so many `zeros`.
    Straight { zeros: u32 },
    /// The distance from a `centre` in floating point, which spreads out the keys that crowd around it.
    Logarithmic { centre: u64 },
}

impl Curve {
    #[inline(always)]
    fn place(self, distance: u64) -> u32 {
        match self {
            Self::Straight { zeros } => (distance << zeros >> 32) as u32,
            Self::Logarithmic { centre } => {
                let float = logarithm(distance.abs_diff(centre));
                if distance < centre { (1 << 31) - float } else { (1 << 31) + float }
            }
        }
    }
}

/// The sampled keys before a zone, in the upper 16 bits, and those in it.
#[derive(Clone, Copy, Default)]
pub(super) struct Zone(u32);

impl Zone {
    #[inline(always)]
    fn notch(self, place: u32) -> u16 {
        let inner = (place >> (INNER_BITS - 16)) & 0xFFFF;
        ((self.0 >> 16) + ((inner * (self.0 & 0xFFFF)) >> 16)) as u16
    }
}

/// Room for the stages of a batch.
pub(super) struct Stages {
    places: [u32; BATCH],
    zones: [Zone; BATCH],
}

impl Stages {
    pub const EMPTY: Self = Self { places: [0; BATCH], zones: [Zone(0); BATCH] };
}

pub(super) struct Classifier<const N: usize> {
    /// The least and the greatest sampled key. Others take the place of the nearer one.
    bounds: [Key<N>; 2],
    ruler: Ruler<N>,
    curve: Curve,
    zones: Box<[Zone; 1 << ZONE_BITS]>,
    /// For each notch: the bucket of its least key. Empty if consecutive notches are a bucket, and else padded to a
    /// power of two, so that a masked index needs no check.
    first_buckets: Vec<u16>,
    /// Bucket `i` ends before splitter key `i`. The search may run on into some that are the greatest key.
    splitters: Vec<Key<N>>,
    steps: u32,
    /// At least any bucket number that the search passes. Masked by it, an index needs no check.
    bucket_mask: usize,
    /// For each bucket: whether it has room for only one key.
    pub is_equal: Vec<bool>,
}

impl<const N: usize> Classifier<N> {
    /// From a sorted `sample`, with [`OVERSAMPLING`] keys for each bucket. Frequent keys may double the buckets.
    pub fn new(sample: &[Key<N>]) -> Self {
        let bounds = [sample[0], sample[sample.len() - 1]];
        let ruler = Ruler::new(bounds[0], bounds[1], 64);
        assert!(sample.len() <= 1 << 15);
        let on = |curve| Self::on_curve(curve, bounds, ruler, sample);
        let straight = on(Curve::Straight { zeros: (ruler.measure(bounds[1]) | 1).leading_zeros() });
        // The other curve costs about as much as one step of the search.
        if straight.steps <= 1 {
            return straight;
        }
        let span = |keys: &&[Key<N>]| ruler.measure(keys[keys.len() - 1]) - ruler.measure(keys[0]);
        let densest = sample.windows(sample.len() / 64 + 2).min_by_key(span);
        let bent =
            on(Curve::Logarithmic { centre: densest.map_or(0, |keys| ruler.measure(keys[keys.len() / 2])) });
        if bent.steps + 1 < straight.steps { bent } else { straight }
    }

    fn on_curve(curve: Curve, bounds: [Key<N>; 2], ruler: Ruler<N>, sample: &[Key<N>]) -> Self {
        let zones = Box::new([Zone::default(); 1 << ZONE_BITS]);
        let (first_buckets, splitters, is_equal) = Default::default();
        let mut classifier = Self {
            bounds,
            ruler,
            curve,
            zones,
            first_buckets,
            splitters,
            steps: 0,
            bucket_mask: 0,
            is_equal,
        };
        for &key in sample {
            classifier.zones[(classifier.place(curve, key) >> INNER_BITS) as usize].0 += 1;
        }
        let mut before = 0;
        for Zone(zone) in classifier.zones.iter_mut() {
            (*zone, before) = (before << 16 | *zone, before + *zone);
        }

        let mut loads = vec![0; sample.len() / OVERSAMPLING + 1];
        sample.iter().for_each(|&key| loads[classifier.notch(key) / OVERSAMPLING] += 1);
        if loads.iter().all(|&load| load <= (UNEVEN_MEANS * OVERSAMPLING).min(sample.len() * 3 / 4)) {
            classifier.is_equal = vec![false; loads.len()];
        } else {
            classifier.choose_splitters(sample);
        }
        classifier
    }

    pub fn buckets(&self) -> usize {
        self.is_equal.len()
    }

    #[inline(always)]
    fn place(&self, curve: Curve, key: Key<N>) -> u32 {
        curve.place(self.ruler.measure(lesser(greater(key, self.bounds[0]), self.bounds[1])))
    }

    fn notch(&self, key: Key<N>) -> usize {
        let place = self.place(self.curve, key);
        self.zones[(place >> INNER_BITS) as usize].notch(place).into()
    }

    fn choose_splitters(&mut self, sample: &[Key<N>]) {
        // A splitter key inside the last notch is counted in one more.
        (self.first_buckets, self.is_equal) = (vec![0; (sample.len() + 2).next_power_of_two()], vec![false]);
        let mut inside = vec![0u16; sample.len() + 2];
        for index in (0..sample.len()).step_by(OVERSAMPLING) {
            let key = sample[index];
            let notch = self.notch(sample[index]);
            let near =
                &sample[index.saturating_sub(OVERSAMPLING - 1)..sample.len().min(index + OVERSAMPLING)];
            let last = self.splitters.last().copied();
            if last.is_some_and(|last| key < last) {
                continue;
            } else if near.iter().filter(|&&other| other == key).count() >= OVERSAMPLING {
                self.add_exactly(key, &mut inside);
                *self.is_equal.last_mut().expect("a bucket") = true;
                successor(key).into_iter().for_each(|next| self.add_exactly(next, &mut inside));
            } else if index == 0 {
                continue;
            } else if self.notch(sample[index - OVERSAMPLING]) < notch
                && last.is_none_or(|last| self.notch(last) < notch)
            {
                self.add(key, notch);
            } else {
                self.add_exactly(key, &mut inside);
            }
        }
        (1..inside.len()).for_each(|notch| self.first_buckets[notch] += self.first_buckets[notch - 1]);
        self.steps = u16::BITS - inside.into_iter().max().unwrap_or(0).leading_zeros();
        let reach = 1 << self.steps;
        self.bucket_mask = (self.splitters.len() + reach).next_power_of_two() - 1;
        self.splitters.resize(self.bucket_mask + reach, [u64::MAX; N]);
    }

    /// Starts a bucket, for all keys from `notch` on.
    fn add(&mut self, splitter: Key<N>, notch: usize) {
        self.splitters.push(splitter);
        self.first_buckets[notch] += 1;
        self.is_equal.push(false);
    }

    /// Starts a bucket at `splitter`, unless one starts there. `inside` counts the splitter keys inside each notch.
    fn add_exactly(&mut self, splitter: Key<N>, inside: &mut [u16]) {
        if self.splitters.last() != Some(&splitter) {
            let notch = self.notch(splitter);
            let is_inside = predecessor(splitter).is_some_and(|before| self.notch(before) == notch);
            inside[notch] += u16::from(is_inside);
            self.add(splitter, notch + usize::from(is_inside));
        }
    }

    /// Writes the bucket of each of up to [`BATCH`] keys. All keys go through each stage together, so that some of the
    /// stages become vector code, and no load waits for another.
    #[inline(always)]
    pub fn classify(&self, keys: &[Key<N>], Stages { places, zones }: &mut Stages, buckets: &mut [u16]) {
        let places = &mut places[..keys.len()];
        let placed = places.iter_mut().zip(keys);
        match self.curve {
            curve @ Curve::Straight { .. } => {
                placed.for_each(|(place, &key)| *place = self.place(curve, key))
            }
            curve => placed.for_each(|(place, &key)| *place = self.place(curve, key)),
        }
        let all_zones = &*self.zones;
        zones
            .iter_mut()
            .zip(&*places)
            .for_each(|(zone, place)| *zone = all_zones[(place >> INNER_BITS) as usize]);
        let notches =
            buckets.iter_mut().zip(zones.iter().zip(&*places).map(|(zone, &place)| zone.notch(place)));
        if self.first_buckets.is_empty() {
            return notches.for_each(|(bucket, notch)| *bucket = notch / OVERSAMPLING as u16);
        }
        notches.for_each(|(bucket, notch)| *bucket = notch);
        let mask = self.first_buckets.len() - 1;
        let first_buckets = &self.first_buckets[..=mask];
        for bucket in &mut *buckets {
            debug_assert!(usize::from(*bucket) <= mask);
            *bucket = first_buckets[usize::from(*bucket) & mask];
        }
        let mask = self.bucket_mask;
        for step in (0..self.steps).rev().map(|bit| 1 << bit) {
            let splitters = &self.splitters[step as usize - 1..][..=mask];
            for (bucket, key) in buckets.iter_mut().zip(keys) {
                debug_assert!(usize::from(*bucket) <= mask);
                let splitter = &splitters[usize::from(*bucket) & mask];
                *bucket += step * u16::from(!is_less(key, splitter));
            }
        }
        let last = self.buckets() as u16 - 1;
        buckets.iter_mut().for_each(|bucket| *bucket = last.min(*bucket));
    }
}
