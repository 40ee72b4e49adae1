//! The loop's decisions, in a world without faults. The simulation covers the faults.

use std::collections::VecDeque;
use std::time::Duration;

use tidewheel_connectors::Admission;
use tidewheel_job::Trigger;
use tidewheel_plan::physical::{WatermarkPlan, WatermarkPolicy};
use tidewheel_proto::{
    BatchResult, DRAINED_WATERMARK_MS, EventTimes, OperatorMetrics, Planned, SourceMetrics, SourceRange, Stop,
};

use super::*;
use crate::placement::Candidate;

const START_MS: i64 = 1_000_000;

/// A query with the watermarks `a` and `b`, whose every command succeeds at once unless a test says otherwise.
struct Bench {
    rules: Rules,
    entry: QueryEntry,
    trigger: Option<TriggerLoop>,
    now: Now,
    /// For each batch to come, the latest time that each watermark will see.
    input: VecDeque<[u8; 2]>,
    /// What every batch reports.
    result: BatchResult,
    failures: VecDeque<Error>,
    sink_is_down: bool,
    runs: Vec<Planned>,
    writes: Vec<Vec<Change>>,
    warnings: Vec<String>,
    caught_up: u64,
    outcome: Option<Outcome>,
}

impl Bench {
    fn new(trigger: Trigger, input: &[[u8; 2]]) -> Self {
        let mark = |name: &str| WatermarkPlan {
            name: name.into(),
            column: "time".into(),
            delay_ms: 5,
            max_future_ms: None,
            idle_timeout_ms: None,
        };
        let rules = Rules {
            trigger,
            sources: vec!["s".into()],
            watermarks: vec![mark("a"), mark("b")],
            policy: WatermarkPolicy::Min,
            evicts_by_watermark: true,
            runs_every_interval: false,
            partitions: None,
            drain: false,
            manual_clock: false,
        };
        let checkpoint = Some(QueryCheckpoint { key_groups: 4, ..Default::default() });
        Self {
            rules,
            entry: QueryEntry { checkpoint, ..Default::default() },
            trigger: None,
            now: Now { clock_ms: START_MS, steady: Duration::ZERO },
            input: input.iter().copied().collect(),
            result: BatchResult::default(),
            failures: VecDeque::new(),
            sink_is_down: false,
            runs: Vec::new(),
            writes: Vec::new(),
            warnings: Vec::new(),
            caught_up: 0,
            outcome: None,
        }
    }

    /// Starts a loop from what has been logged, as a new run would.
    fn start(&mut self) -> &mut Self {
        self.entry.first_batch = self.entry.checkpoint.as_ref().unwrap().published;
        (self.trigger, self.outcome) = (Some(TriggerLoop::new(self.rules.clone(), &self.entry, 1, self.now)), None);
        self.tell(Event::Executors(vec![Candidate {
            address: "e".into(),
            incarnation: "e".into(),
            cores: 1,
            leaving: false,
        }]))
    }

    /// Lets time pass, waking the loop whenever it has asked for that.
    fn pass(&mut self, ms: u64) -> &mut Self {
        let end = self.now.steady + Duration::from_millis(ms);
        while self.now.steady < end {
            let wake_in = self.trigger.as_ref().unwrap().wake_in().unwrap_or(Duration::MAX);
            let step = wake_in.min(end - self.now.steady).as_millis().max(1) as u32;
            self.now = Now {
                clock_ms: self.now.clock_ms + i64::from(step),
                steady: self.now.steady + Duration::from_millis(step.into()),
            };
            self.tell(Event::Tick);
        }
        self
    }

    fn tell(&mut self, event: Event) -> &mut Self {
        let mut events = VecDeque::from([event]);
        while let Some(event) = events.pop_front() {
            for command in self.trigger.as_mut().unwrap().handle(event, self.now) {
                events.extend(self.answer(command));
            }
        }
        self
    }

    fn answer(&mut self, command: Command) -> Option<Event> {
        match command {
            Command::Log(changes) => {
                for change in changes.clone() {
                    catalog::apply_to_query(self.entry.checkpoint.as_mut().unwrap(), change);
                }
                self.writes.push(changes);
                return Some(Event::Logged);
            }
            Command::OpenSources(_) => return Some(Event::SourcesOpened(Ok(Vec::new()))),
            Command::Poll(poll) => {
                let taken = if poll.admission == Admission::All { self.input.len() } else { self.input.len().min(1) };
                let range = self.input.drain(..taken).next_back();
                let ranges =
                    Vec::from_iter(range.map(|times| SourceRange { source: "s".into(), range: times.to_vec().into() }));
                return Some(Event::Polled(Ok(Input { ranges, ..Input::default() })));
            }
            Command::Assign(assignment) => return Some(Event::Assigned(assignment.attempt, Ok(()))),
            Command::Run(attempt, planned) => {
                let seen =
                    |&time: &u8| EventTimes { count: (time > 0).into(), max_ms: time.into(), ..Default::default() };
                let event_times = planned.sources.iter().flat_map(|source| source.range.iter().map(seen)).collect();
                let result =
                    self.failures.pop_front().map_or(Ok(vec![BatchResult { event_times, ..self.result.clone() }]), Err);
                self.runs.push(planned.clone());
                return Some(Event::Ran(attempt, planned.batch, result));
            }
            Command::Publish(..) if self.sink_is_down => {
                return Some(Event::SinksAnswered(Err(Error::transient("down"))));
            }
            Command::OpenSinks | Command::Publish(..) => return Some(Event::SinksAnswered(Ok(()))),
            Command::Warn(warning) => self.warnings.push(warning),
            Command::CaughtUp(request) => self.caught_up = request,
            Command::End(outcome) => self.outcome = Some(outcome),
            _ => {}
        }
        None
    }

    /// The late and the eviction watermark of each batch that was run.
    fn watermarks(&self) -> Vec<(i64, i64)> {
        self.runs.iter().map(|planned| (planned.late_watermark_ms, planned.eviction_watermark_ms)).collect()
    }

    fn times(&self) -> Vec<i64> {
        self.runs.iter().map(|planned| planned.time_ms - START_MS).collect()
    }
}

#[test]
fn watermarks_trail_by_a_batch_and_one_more_batch_closes_windows() {
    let input = [[20, 30], [50, 10], [40, 45]];
    let mut bench = Bench::new(Trigger::AvailableNow, &input);
    assert_eq!(bench.start().watermarks(), [(0, 0), (0, 15), (15, 25), (25, 40)]);
    assert_eq!(bench.outcome, Some(Outcome::default()));
    assert_eq!(bench.start().runs.len(), 4, "a restart with no input runs nothing");

    let mut bench = Bench::new(Trigger::AvailableNow, &input);
    bench.rules.policy = WatermarkPolicy::Max;
    assert_eq!(bench.start().watermarks(), [(0, 0), (0, 25), (25, 45)]);

    let mut bench = Bench::new(Trigger::AvailableNow, &input);
    bench.rules.evicts_by_watermark = false;
    assert_eq!(bench.start().runs.len(), 3);
}

#[test]
fn each_watermark_outlives_a_restart_under_its_name() {
    let mut bench = Bench::new(Trigger::AvailableNow, &[[90, 20]]);
    bench.start().rules.watermarks.reverse();
    bench.input.push_back([60, 0]);
    assert_eq!(bench.start().watermarks(), [(0, 0), (0, 15), (15, 15), (15, 55)]);
}

#[test]
fn a_backlog_costs_one_write_for_each_batch() {
    let writes = |batches| Bench::new(Trigger::AvailableNow, &vec![[1, 1]; batches]).start().writes.len();
    assert_eq!(writes(30) - writes(10), 20);
}

#[test]
fn a_sink_that_is_down_holds_batches_back_and_not_a_stop() {
    let mut bench = Bench::new(Trigger::AvailableNow, &[[1, 1]; 9]);
    bench.sink_is_down = true;
    assert_eq!(bench.start().pass(60_000).runs.len(), 4);
    assert_eq!(bench.tell(Event::Stop(Stop { drain: false })).outcome, Some(Outcome { stopped: true, failure: None }));
    assert_eq!(bench.entry.checkpoint.as_ref().unwrap().published, 0);
    bench.sink_is_down = false;
    assert!(bench.start().entry.checkpoint.as_ref().unwrap().published > 4);
    assert_eq!(bench.outcome, Some(Outcome::default()));
}

#[test]
fn once_runs_one_batch_over_everything() {
    let mut bench = Bench::new(Trigger::Once, &[[20, 20], [30, 30]]);
    assert_eq!(bench.start().watermarks(), [(0, 0)]);
    assert!(bench.input.is_empty() && bench.outcome.is_some());
}

#[test]
fn an_interval_fires_at_once_and_then_on_its_multiples() {
    let mut bench = Bench::new(Trigger::Interval(Duration::from_secs(1)), &[[1, 1]; 3]);
    bench.now.clock_ms += 300;
    assert_eq!(bench.start().pass(5000).times(), [300, 1000, 2000]);

    let mut bench = Bench::new(Trigger::Interval(Duration::from_secs(1)), &[[1, 1]]);
    (bench.rules.runs_every_interval, bench.rules.manual_clock) = (true, true);
    assert_eq!(bench.start().tell(Event::CatchUp(1)).caught_up, 1);
    assert_eq!(bench.pass(1000).pass(1000).pass(999).times(), [1000, 2000]);
}

#[test]
fn catching_up_waits_for_the_batch_that_the_watermark_calls_for() {
    let mut bench = Bench::new(Trigger::Default, &[]);
    bench.start().pass(1000).input.extend([[20, 20], [30, 30]]);
    assert_eq!((bench.tell(Event::CatchUp(1)).caught_up, bench.runs.len()), (1, 3));
    assert_eq!(bench.entry.checkpoint.unwrap().published, 3);
}

#[test]
fn a_drain_takes_the_waiting_input_and_closes_everything_once() {
    let mut bench = Bench::new(Trigger::Interval(Duration::from_secs(60)), &[[20, 20], [30, 30]]);
    bench.result.operators = vec![OperatorMetrics { open_windows: 2, ..Default::default() }];
    bench.start().tell(Event::Stop(Stop { drain: false }));
    assert_eq!(bench.outcome, Some(Outcome { stopped: true, failure: None }));
    assert!(bench.warnings[0].contains("2 windows still open") && bench.warnings[0].contains("--drain"));
    bench.input.push_back([40, 40]);
    bench.start().tell(Event::Stop(Stop { drain: true }));
    assert_eq!(bench.watermarks(), [(0, 0), (0, 15), (15, 25), (25, 35), (35, DRAINED_WATERMARK_MS)]);
    bench.input.push_back([50, 50]);
    assert_eq!((bench.start().runs.len(), bench.warnings.len()), (5, 1));
    assert!(bench.outcome == Some(Outcome::default()) && bench.entry.checkpoint.unwrap().drained);
}

#[test]
fn an_idle_watermark_follows_the_clock_and_stops_holding_back_the_other() {
    let mut bench = Bench::new(Trigger::Default, &[[90, 20]]);
    bench.rules.watermarks[1].idle_timeout_ms = Some(3000);
    assert_eq!(bench.start().pass(2900).watermarks(), [(0, 0), (0, 15)]);
    assert_eq!(bench.pass(10_000).watermarks(), [(0, 0), (0, 15), (15, 85)]);
    let logged = &bench.entry.checkpoint.as_ref().unwrap().watermarks[1];
    assert!(logged.idle && logged.watermark_ms == bench.runs[2].time_ms - 5);
}

#[test]
fn time_that_the_query_was_down_is_not_silence() {
    let mut bench = Bench::new(Trigger::Default, &[[20, 20]]);
    bench.rules.watermarks.iter_mut().for_each(|mark| mark.idle_timeout_ms = Some(3000));
    bench.start().now.clock_ms += 60_000;
    assert_eq!(bench.start().pass(2900).runs.len(), 2);
    assert_eq!(bench.pass(200).runs.len(), 3);
}

#[test]
fn a_timeout_calls_for_a_batch_when_it_is_due() {
    let mut bench = Bench::new(Trigger::Default, &[[1, 1]]);
    bench.result.operators = vec![OperatorMetrics { next_timeout_ms: Some(START_MS + 500), ..Default::default() }];
    bench.start().result.operators.clear();
    assert_eq!((bench.pass(499).runs.len(), bench.pass(5000).runs.len()), (1, 2));
}

#[test]
fn passing_faults_replay_the_same_batch_ever_more_slowly_and_not_for_ever() {
    let mut bench = Bench::new(Trigger::AvailableNow, &[[1, 1]]);
    bench.failures.extend(vec![Error::transient("down"); 1000]);
    assert_eq!((bench.start().pass(19).runs.len(), bench.pass(1).runs.len(), bench.pass(40).runs.len()), (1, 2, 3));
    assert_eq!(bench.trigger.as_ref().unwrap().activity().0, RunState::Retrying);
    let failure = bench.pass(16 * 60_000).outcome.take().unwrap().failure.unwrap();
    assert_eq!(Error::from(failure), Error::failed("gave up after 15 minutes of faults: down"));
    bench.failures.clear();
    assert_eq!(bench.start().outcome, Some(Outcome::default()));
    assert!(bench.runs.iter().all(|run| *run == bench.runs[0]));
}

#[test]
fn warnings_count_every_malformed_record_and_name_a_watermark_from_the_future() {
    let mut bench = Bench::new(Trigger::AvailableNow, &[[1, 1], [1, 1], [200, 1]]);
    bench.now.clock_ms = -24 * 60 * 60 * 1000;
    bench.result.sources = vec![SourceMetrics { rows: 9, malformed: 2, malformed_example: "line 7".into() }];
    let [first, future, rest] = &bench.start().warnings[..] else { panic!("{:?}", bench.warnings) };
    assert!(first.contains("`s` had 2 malformed records") && first.ends_with("line 7"), "{first}");
    assert!(future.contains("`a`") && future.contains("max_future"), "{future}");
    assert!(rest.contains("4 malformed records"), "{rest}");
}
