//! A stable sort that allocates nothing, for when memory runs out after an in-place sort has
//! begun and the input can no longer be left as it was. It takes O(n log² n) moves.

pub(crate) fn sort(keys: &mut [&[u8]]) {
    let mut run = 1;
    while run < keys.len() {
        for pair in keys.chunks_mut(2 * run) {
            merge(pair, run.min(pair.len()));
        }
        run *= 2;
    }
}

/// Merges by rotation. Each level halves the longer run, so the depth is logarithmic.
fn merge(keys: &mut [&[u8]], middle: usize) {
    let (left, right) = keys.split_at(middle);
    if left.last().zip(right.first()).is_none_or(|(last, first)| last <= first) {
        return;
    }
    let (low, high) = if left.len() >= right.len() {
        (middle / 2, right.partition_point(|key| *key < left[middle / 2]))
    } else {
        (left.partition_point(|key| *key <= right[right.len() / 2]), right.len() / 2)
    };
    keys[low..middle + high].rotate_right(high);
    let (front, back) = keys.split_at_mut(low + high);
    merge(front, low);
    merge(back, middle - low);
}
