//! Generated inputs of shapes that the corpus lacks.

pub const NAMES: [&str; 12] = [
    "log-lines",
    "uuids",
    "non-latin",
    "kilobyte-keys",
    "few-values",
    "all-equal",
    "sorted",
    "reversed",
    "nearly-sorted",
    "sorted-runs",
    "prefixes",
    "twice",
];

/// SplitMix64's output function.
pub fn hash(value: usize) -> usize {
    let value = (value as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let value = (value ^ value >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let value = (value ^ value >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    (value ^ value >> 31) as usize
}

/// A web server's line, from two random numbers.
fn log_line(moment: usize, request: usize) -> String {
    let ms = moment % 86_400_000;
    let time =
        format!("{:02}:{:02}:{:02}.{:03}", ms / 3_600_000, ms / 60_000 % 60, ms / 1000 % 60, ms % 1000);
    let status = [200, 200, 404, 500][request % 4];
    format!("2026-03-14T{time}Z host-{:02} GET /api/items/{} {status}", request % 40, request % 99_991)
}

/// About `count` lines; fewer where they are long.
pub fn text(shape: &str, count: usize) -> Vec<u8> {
    let line = |index: usize| {
        // Each key of "twice" comes again half the input later.
        let seed = if shape == "twice" { index % (count / 2) } else { index };
        let (a, b) = (hash(seed), hash(hash(seed)));
        let rising = |position: usize| format!("item/{:012x}/{:x}", position * 4099, b % 4096);
        let line = match shape {
            "log-lines" => log_line(a, b),
            "uuids" => format!(
                "{:08x}-{:04x}-4{:03x}-a{:03x}-{:012x}",
                a >> 32,
                a & 0xFFFF,
                a >> 16 & 0xFFF,
                b & 0xFFF,
                b >> 16
            ),
            "non-latin" => (0..3 + b % 9)
                .filter_map(|at| {
                    char::from_u32(if b & 64 == 0 {
                        0x430 + (a >> (5 * at)) % 32
                    } else {
                        0x4E00 + hash(a ^ at) % 2000
                    } as u32)
                })
                .collect(),
            "kilobyte-keys" => {
                format!("{}{a:016x}{}", "shared ".repeat(10 * (b % 8)), "-".repeat(1008 - 70 * (b % 8)))
            }
            "few-values" => {
                ["pending", "shipped", "delivered to the customer", "returned", "delivered to a neighbour"]
                    [a % 5]
                    .into()
            }
            "all-equal" => "one and the same key".into(),
            "sorted" => rising(index),
            "reversed" => rising(count - index),
            "nearly-sorted" => rising(if a % 100 == 0 { b % count } else { index }),
            "sorted-runs" => rising(index % (count / 16) * 16 + index / (count / 16)),
            "prefixes" => "p".repeat(a % 1000),
            "twice" => format!("{a:016x}/{}{b:x}", "segment/".repeat(1 + b % 6)),
            _ => panic!("there is no shape {shape}"),
        };
        line + "\n"
    };
    (0..if ["kilobyte-keys", "prefixes"].contains(&shape) { count / 10 } else { count })
        .map(line)
        .collect::<String>()
        .into_bytes()
}
