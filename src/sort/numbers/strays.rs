//! Integers that are in order but for a few *strays*. Only those are sorted, and then merged with the others.
//!
//! An integer that is less than the last one kept is set apart together with that, since either may be the stray. That
//! sets apart at most twice as many as must be (Levcopoulos and Petersson's Splitsort).

use crate::keys::simd::network::{Lane, WINDOW};
use crate::tuning::numbers::{STRAY_PARTS, STRAY_PROBES};

/// Moves the strays behind the others, and returns the number of those. None if there are too many; the `values` may
/// have changed places then. `space` is at least as long.
pub(super) fn set_apart<W: Lane>(values: &mut [W], space: &mut [W]) -> Option<usize> {
    let len = values.len();
    let step = values.len() / STRAY_PROBES;
    let falls = |probe: &usize| values[probe * step] > values[probe * step + 1];
    if step < WINDOW || (0..STRAY_PROBES).filter(falls).count() > STRAY_PROBES / STRAY_PARTS {
        return None;
    }
    let mut kept = 0;
    let mut strays = 0;
    while kept + strays < len && strays <= len / STRAY_PARTS {
        let next = kept + strays;
        if kept > 0 && values[next] < values[kept - 1] {
            space[strays..][..2].copy_from_slice(&[values[kept - 1], values[next]]);
            (kept, strays) = (kept - 1, strays + 2);
        } else {
            let run = 1 + values[next..].windows(2).take_while(|pair| pair[0] <= pair[1]).count();
            values.copy_within(next..next + run, kept);
            kept += run;
        }
    }
    values[kept..][..strays].copy_from_slice(&space[..strays]);
    (kept + strays == len).then_some(kept)
}

/// Merges the first `kept` of the `values` with the few others, by way of some `space` for those.
pub(super) fn merge<W: Lane>(values: &mut [W], mut kept: usize, space: &mut [W]) {
    let strays = &mut space[..values.len() - kept];
    strays.copy_from_slice(&values[kept..]);
    for (before, &stray) in strays.iter().enumerate().rev() {
        while kept >= WINDOW && values[kept - WINDOW] > stray {
            values.copy_within(kept - WINDOW..kept, kept - WINDOW + before + 1);
            kept -= WINDOW;
        }
        let near = kept.saturating_sub(WINDOW);
        let place = near + values[near..kept].iter().filter(|&&value| value <= stray).count();
        values.copy_within(place..kept, place + before + 1);
        values[place + before] = stray;
        kept = place;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    #[test]
    fn only_strays_are_sorted_and_none_is_lost() {
        let mut random = Random::new(1);
        for (odds, has_few) in [(1000, true), (60, true), (8, false), (1, false)] {
            let value = |at: u32| if random.below(odds) == 0 { random.below(3000) as u32 } else { at / 2 };
            let mut values: Vec<u32> = (0..5000).map(value).collect();
            let mut expected = values.clone();
            let mut space = values.clone();
            expected.sort_unstable();
            let kept = set_apart(&mut values, &mut space);
            assert_eq!(kept.is_some(), has_few, "one stray in {odds}");
            values[kept.unwrap_or(0)..].sort_unstable();
            kept.inspect(|&kept| merge(&mut values, kept, &mut space));
            assert!(values == expected, "one stray in {odds}");
        }
    }
}
