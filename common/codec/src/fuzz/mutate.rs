//! Makes inputs by damaging good ones.

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

/// Pieces that mean something to one decoder or another.
const PIECES: &str = "\" \\ , : { } [ ] ' \n \r \r\n \t \0 \\u \\ud83d null true 0 - . e 1e999 99999999999999999999 \
    /* */ // # || é 😀 \u{FEFF} \"s\": \"n\": \"\"";

/// A few lines of the corpus, with a few random changes.
pub(super) fn input(corpus: &[&str], random: &mut SmallRng) -> Vec<u8> {
    let lines: Vec<_> = (0..*[1, 1, 2, 5].choose(random).unwrap()).map(|_| *corpus.choose(random).unwrap()).collect();
    let mut bytes = lines.join("\n").into_bytes();
    let pieces: Vec<_> = PIECES.split(' ').chain([" "]).collect();
    for _ in 0..*[0, 1, 1, 2, 3, 8].choose(random).unwrap() {
        let start = random.random_range(0..=bytes.len());
        let end = bytes.len().min(start + random.random_range(0..8));
        let (replaced, with) = match random.random_range(0..20) {
            0 => (start..bytes.len(), Vec::new()),
            1 => (start..start, bytes[start..end].repeat(random.random_range(1..250))),
            2 => (start..end, vec![random.random()]),
            3..6 => (start..end, Vec::new()),
            6..9 => (start..start, bytes[random.random_range(0..=start)..start].to_vec()),
            9..13 => (start..end, pieces.choose(random).unwrap().as_bytes().to_vec()),
            _ => (start..start, pieces.choose(random).unwrap().as_bytes().to_vec()),
        };
        bytes.splice(replaced, with);
    }
    bytes
}
