//! The quantile summary of Greenwald and Khanna ("Space-efficient Online Computation of Quantile Summaries", 2001).
//!
//! The paper leaves open when to insert and compress, and how to merge. The choices here are Spark's, because they
//! decide which of the values within the error bound comes out.

/// How many values wait before they are inserted together.
const MAX_PENDING: usize = 50_000;

#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub value: f64,
    /// Its least possible rank, less that of the sample before it: the paper's g.
    pub gap: i64,
    /// Its greatest possible rank, less its least: the paper's delta.
    pub slack: i64,
}

#[derive(Clone, Default)]
pub(super) struct Summary {
    /// In ascending order, and compressed.
    pub samples: Vec<Sample>,
    /// Values that the samples do not yet stand for.
    pub pending: Vec<f64>,
}

impl Summary {
    pub fn insert(&mut self, value: f64, error: f64) {
        self.pending.push(if value.is_nan() { f64::NAN } else { value });
        if self.pending.len() >= MAX_PENDING {
            self.settle(error);
        }
    }

    pub fn merge(&mut self, mut other: Self, error: f64) {
        if self.is_empty() {
            *self = other;
            return;
        }
        if other.is_empty() {
            return;
        }
        self.settle(error);
        other.settle(error);
        // Once a sample of one side has been passed, that side's uncertainty adds to each rank on the other.
        let (our_doubt, their_doubt) = (band(self.rows(), error) as i64, band(other.rows(), error) as i64);
        let (ours, theirs) = (&self.samples, &other.samples);
        let mut merged = Vec::with_capacity(ours.len() + theirs.len());
        let (mut i, mut j) = (0, 0);
        while i < ours.len() && j < theirs.len() {
            if ours[i].value < theirs[j].value {
                merged.push(Sample { slack: ours[i].slack + if j > 0 { their_doubt } else { 0 }, ..ours[i] });
                i += 1;
            } else {
                merged.push(Sample { slack: theirs[j].slack + if i > 0 { our_doubt } else { 0 }, ..theirs[j] });
                j += 1;
            }
        }
        merged.extend(ours[i..].iter().chain(&theirs[j..]));
        self.samples = merged;
        self.compress(error);
    }

    /// A value for each fraction, or nothing if the summary is empty.
    pub fn quantiles(&self, fractions: &[f64], error: f64) -> Vec<f64> {
        let mut settled = self.clone();
        settled.settle(error);
        let (Some(first), Some(last)) = (settled.samples.first(), settled.samples.last()) else {
            return Vec::new();
        };
        let rows = settled.rows();
        let tolerance = settled.samples.iter().map(|sample| sample.gap + sample.slack).max().unwrap_or(0) / 2;
        let quantile = |&fraction: &f64| {
            if fraction <= error {
                return first.value;
            }
            if fraction >= 1.0 - error {
                return last.value;
            }
            let rank = (fraction * rows as f64).ceil() as i64;
            let mut least_rank = 0;
            let near = settled.samples.iter().find(|sample| {
                least_rank += sample.gap;
                least_rank + sample.slack - tolerance <= rank && rank <= least_rank + tolerance
            });
            near.unwrap_or(last).value
        };
        fractions.iter().map(quantile).collect()
    }

    fn is_empty(&self) -> bool {
        self.samples.is_empty() && self.pending.is_empty()
    }

    /// How many values the samples stand for.
    fn rows(&self) -> i64 {
        self.samples.iter().map(|sample| sample.gap).sum()
    }

    /// Turns the pending values into samples.
    fn settle(&mut self, error: f64) {
        if self.pending.is_empty() {
            return;
        }
        let mut values = std::mem::take(&mut self.pending);
        values.sort_unstable_by(f64::total_cmp);
        let mut rows = self.rows();
        let mut merged = Vec::with_capacity(self.samples.len() + values.len());
        let mut old = self.samples.iter().copied().peekable();
        for (index, &value) in values.iter().enumerate() {
            merged.extend(std::iter::from_fn(|| old.next_if(|sample| sample.value <= value)));
            rows += 1;
            let is_extreme = merged.is_empty() || (old.peek().is_none() && index + 1 == values.len());
            merged.push(Sample { value, gap: 1, slack: if is_extreme { 0 } else { band(rows, error) as i64 } });
        }
        merged.extend(old);
        self.samples = merged;
        self.compress(error);
    }

    /// Folds each sample into its successor where the error bound allows. The least and the greatest always stay.
    fn compress(&mut self, error: f64) {
        let limit = band(self.rows(), error);
        let samples = &mut self.samples;
        if samples.len() <= 2 {
            return;
        }
        let mut kept = samples.len() - 1;
        for index in (1..kept).rev() {
            let sample = samples[index];
            if ((sample.gap + samples[kept].gap + samples[kept].slack) as f64) < limit {
                samples[kept].gap += sample.gap;
            } else {
                kept -= 1;
                samples[kept] = sample;
            }
        }
        samples.drain(1..kept);
        samples.shrink_to_fit();
    }
}

/// How many ranks one sample may span among this many rows.
fn band(rows: i64, error: f64) -> f64 {
    2.0 * error * rows as f64
}
