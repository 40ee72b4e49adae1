//! What a misspelt name was meant to be.

/// Longer names are not compared, since that takes quadratic time.
const LONGEST_COMPARED: usize = 200;

/// How many names a message lists when none is near.
const MOST_LISTED: usize = 40;

/// The known name that `name` is most like, if any is like it at all. Case, `_` and `-` do not count.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace(['_', '-'], "");
    let name = plain(name);
    let near = known.into_iter().filter_map(|candidate| {
        let other = plain(candidate);
        let (shorter, longer) = (name.len().min(other.len()), name.len().max(other.len()));
        if longer > LONGEST_COMPARED {
            return None;
        }
        let distance = strsim::osa_distance(&name, &other);
        let is_part = shorter >= 3 && (other.contains(&name) || name.contains(&other));
        (distance <= longer.div_ceil(3) && distance < longer || is_part).then_some((distance, candidate))
    });
    near.min_by_key(|&(distance, _)| distance).map(|(_, candidate)| candidate)
}

/// The end of a message about an unknown name: "; did you mean `x`?", or else the names that there are.
pub fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    match nearest(name, known.iter().copied()) {
        Some(nearest) => format!("; did you mean `{nearest}`?"),
        None if known.is_empty() || known.len() > MOST_LISTED => String::new(),
        None => format!("; the choices are `{}`", known.join("`, `")),
    }
}
