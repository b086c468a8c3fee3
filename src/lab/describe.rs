//! The measures by which the literature describes a set of strings.

use serde::Serialize;

use crate::{Lcps, Result, Runtime};

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Description {
    /// n.
    pub keys: usize,
    /// N, without line ends.
    pub bytes: u64,
    /// D: for each key, the bytes that it takes to tell it from its neighbours, at most its length.
    pub distinguishing_bytes: u64,
    pub mean_lcp: f64,
    /// How many different bytes occur.
    pub alphabet: usize,
    pub distinct_keys: usize,
}

/// Sorts `keys` and describes them. `text` has every byte that occurs in them.
pub(crate) fn describe(runtime: &Runtime, keys: &mut [&[u8]], text: &[&[u8]]) -> Result<Description> {
    let call = runtime.call(true)?;
    let mut lcps = Lcps::zeroed(keys.len(), 0)?;
    runtime.sort_slices(&call, keys, Some(&mut lcps))?;
    let sums = call.map("describe", 0, call.pieces(keys.len(), 1 << 16), |_, range| {
        Ok(range.fold([0; 4], |sums, at| {
            let len = keys[at].len();
            let lcp = lcps.length(at);
            let next = if at + 1 < keys.len() { lcps.length(at + 1) } else { 0 };
            // This key's share of the bytes, the distinguishing bytes, the LCPs and the distinct keys.
            let terms = [len, len.min(1 + lcp.max(next)), lcp, usize::from(at == 0 || lcp < len)];
            std::array::from_fn(|index| sums[index] + terms[index] as u64)
        }))
    })?;
    let [bytes, distinguishing_bytes, lcp, distinct] =
        std::array::from_fn(|index| sums.iter().map(|sums| sums[index]).sum::<u64>());
    let seen = call.map("describe", 0, call.pieces(text.len(), 1 << 16), |_, range| {
        let mut seen = [false; 256];
        text[range].iter().copied().flatten().for_each(|&byte| seen[usize::from(byte)] = true);
        Ok(seen)
    })?;
    let alphabet = (0..256).filter(|&byte| seen.iter().any(|seen| seen[byte])).count();
    Ok(Description {
        keys: keys.len(),
        bytes,
        distinguishing_bytes,
        mean_lcp: lcp as f64 / keys.len().max(1) as f64,
        alphabet,
        distinct_keys: distinct as usize,
    })
}

impl Description {
    pub fn rows(&self) -> [(&'static str, String); 7] {
        [
            ("n (keys)", self.keys.to_string()),
            ("N (bytes)", self.bytes.to_string()),
            ("D (distinguishing bytes)", self.distinguishing_bytes.to_string()),
            ("D/N", format!("{:.3}", self.distinguishing_bytes as f64 / self.bytes.max(1) as f64)),
            ("mean LCP", format!("{:.2}", self.mean_lcp)),
            ("alphabet", self.alphabet.to_string()),
            ("distinct keys", self.distinct_keys.to_string()),
        ]
    }
}
