//! The built-in aggregate functions. Each file holds one family: how its calls are checked, and its state.

mod approx_distinct;
mod approx_percentile;
mod average;
mod bitwise;
mod choice;
mod collect;
mod correlation;
mod count;
mod extreme;
mod moments;
mod percentile;
mod sum;
mod tally;
mod top;

use tidewheel_error::Result;

use self::bitwise::Operation;
use self::choice::End;
use self::correlation::Measure;
use self::extreme::Extreme;
use self::moments::Statistic;
pub(crate) use self::tally::distinct;
use crate::Resolved;
use crate::arguments::Arguments;

type Resolve = fn(&mut Arguments<'_>) -> Result<Resolved>;

pub(crate) const BUILT_IN: &[(&str, Resolve)] = &[
    ("any", |call| bitwise::logical(call, Operation::Or)),
    ("any_value", |call| choice::positional(call, End::First)),
    ("approx_count_distinct", approx_distinct::resolve),
    ("approx_percentile", approx_percentile::resolve),
    ("array_agg", collect::list),
    ("avg", average::avg),
    ("bit_and", |call| bitwise::integral(call, Operation::And)),
    ("bit_or", |call| bitwise::integral(call, Operation::Or)),
    ("bit_xor", |call| bitwise::integral(call, Operation::Xor)),
    ("bool_and", |call| bitwise::logical(call, Operation::And)),
    ("bool_or", |call| bitwise::logical(call, Operation::Or)),
    ("collect_list", collect::list),
    ("collect_set", tally::set),
    ("corr", |call| correlation::resolve(call, Measure::Correlation)),
    ("count", count::count),
    ("count_if", count::count_if),
    ("covar_pop", |call| correlation::resolve(call, Measure::PopulationCovariance)),
    ("covar_samp", |call| correlation::resolve(call, Measure::SampleCovariance)),
    ("every", |call| bitwise::logical(call, Operation::And)),
    ("first", |call| choice::positional(call, End::First)),
    ("first_value", |call| choice::positional(call, End::First)),
    ("kurtosis", |call| moments::resolve(call, Statistic::Kurtosis)),
    ("last", |call| choice::positional(call, End::Last)),
    ("last_value", |call| choice::positional(call, End::Last)),
    ("listagg", collect::listagg),
    ("max", |call| extreme::resolve(call, Extreme::Max)),
    ("max_by", |call| choice::by(call, Extreme::Max)),
    ("mean", average::avg),
    ("median", percentile::median),
    ("min", |call| extreme::resolve(call, Extreme::Min)),
    ("min_by", |call| choice::by(call, Extreme::Min)),
    ("mode", tally::mode),
    ("percentile", percentile::percentile),
    ("percentile_approx", approx_percentile::resolve),
    ("percentile_cont", percentile::continuous),
    ("percentile_disc", percentile::discrete),
    ("regr_avgx", |call| average::of_pairs(call, 1)),
    ("regr_avgy", |call| average::of_pairs(call, 0)),
    ("regr_count", count::pairs),
    ("regr_intercept", |call| correlation::resolve(call, Measure::Intercept)),
    ("regr_r2", |call| correlation::resolve(call, Measure::Determination)),
    ("regr_slope", |call| correlation::resolve(call, Measure::Slope)),
    ("regr_sxx", |call| moments::of_pairs(call, 1)),
    ("regr_sxy", |call| correlation::resolve(call, Measure::SumOfProducts)),
    ("regr_syy", |call| moments::of_pairs(call, 0)),
    ("skewness", |call| moments::resolve(call, Statistic::Skewness)),
    ("some", |call| bitwise::logical(call, Operation::Or)),
    ("std", |call| moments::resolve(call, Statistic::SampleDeviation)),
    ("stddev", |call| moments::resolve(call, Statistic::SampleDeviation)),
    ("stddev_pop", |call| moments::resolve(call, Statistic::PopulationDeviation)),
    ("stddev_samp", |call| moments::resolve(call, Statistic::SampleDeviation)),
    ("string_agg", collect::listagg),
    ("sum", sum::sum),
    ("try_avg", average::try_avg),
    ("try_sum", sum::try_sum),
    ("var_pop", |call| moments::resolve(call, Statistic::PopulationVariance)),
    ("var_samp", |call| moments::resolve(call, Statistic::SampleVariance)),
    ("variance", |call| moments::resolve(call, Statistic::SampleVariance)),
];
