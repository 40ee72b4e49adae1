//! From HyperLogLog registers to a count.

use std::sync::LazyLock;

/// The fewest index bits, and the precision of the first table in `bias.txt`.
pub(super) const MIN_PRECISION: u32 = 4;

/// How many of the nearest measured points a bias is the mean of.
const NEIGHBOURS: usize = 6;

/// What the paper's authors measured for one precision.
struct Measured {
    /// Up to this count, linear counting is the better estimate.
    threshold: f64,
    raw_estimates: Vec<f64>,
    /// The bias at each raw estimate.
    biases: Vec<f64>,
}

static MEASURED: LazyLock<Vec<Measured>> = LazyLock::new(|| {
    let lines = include_str!("bias.txt").lines().filter(|line| !line.starts_with('#'));
    let rows: Vec<Vec<f64>> = lines.map(|line| line.split(' ').flat_map(str::parse).collect()).collect();
    let table = |[threshold, raw, biases]: &[Vec<f64>; 3]| Measured {
        threshold: threshold[0],
        raw_estimates: raw.clone(),
        biases: biases.clone(),
    };
    rows.as_chunks().0.iter().map(table).collect()
});

/// The estimate. There are no registers, or a power of two of them.
pub(super) fn distinct_count(registers: &[u8]) -> i64 {
    if registers.is_empty() {
        return 0;
    }
    let m = registers.len() as f64;
    let alpha = match registers.len() {
        16 => 0.673,
        32 => 0.697,
        64 => 0.709,
        _ => 0.7213 / (1.0 + 1.079 / m),
    };
    let harmonic: f64 = registers.iter().map(|&run| 1.0 / (1u64 << (run & 63)) as f64).sum();
    let raw = alpha * m * m / harmonic;
    let measured = MEASURED.get((registers.len().ilog2() - MIN_PRECISION) as usize);
    let unused = registers.iter().filter(|&&run| run == 0).count();
    let linear = m * (m / unused as f64).ln();
    let estimate = match measured {
        _ if unused > 0 && raw <= 2.5 * m => linear,
        Some(measured) if linear <= measured.threshold => linear,
        Some(measured) if raw < 5.0 * m => raw - measured.bias(raw),
        _ => raw,
    };
    estimate.round() as i64
}

impl Measured {
    fn bias(&self, raw: f64) -> f64 {
        let points = &self.raw_estimates;
        let distance = |point: usize| (raw - points[point]).abs();
        let mut low = (self.search(raw) + 1).saturating_sub(NEIGHBOURS);
        let mut high = (low + NEIGHBOURS).min(points.len());
        while high < points.len() && distance(high) < distance(low) {
            (low, high) = (low + 1, high + 1);
        }
        self.biases[low..high].iter().sum::<f64>() / (high - low) as f64
    }

    /// A binary search. The measured points are not quite in order, so the answer depends on which ones are
    /// probed; the standard library does not promise that, and these are the probes that Java makes.
    fn search(&self, raw: f64) -> usize {
        let (mut low, mut end) = (0, self.raw_estimates.len());
        while low < end {
            let middle = (low + end - 1) / 2;
            match self.raw_estimates[middle].total_cmp(&raw) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Greater => end = middle,
                std::cmp::Ordering::Equal => return middle,
            }
        }
        low
    }
}
