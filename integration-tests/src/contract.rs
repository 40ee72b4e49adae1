//! The one test that every source and every sink must pass: crash, recover, and keep the stated guarantee.
//!
//! Numbered records go from an [`Input`] to an [`Output`]. The process dies at each step of a batch, and then
//! at random moments, and after each death a new process must bring the output to what is promised.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::{Process, Scratch, wait_until};

/// The steps at which a batch's fate changes.
const CRASH_POINTS: [&str; 4] = ["after-plan", "before-commit", "after-commit", "after-publish"];

const RANDOM_KILLS: usize = 4;
const RECORDS_PER_ROUND: u64 = 12;

/// What a connector promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guarantee {
    /// No record is lost or repeated.
    ExactlyOnce,
    /// No record is lost.
    AtLeastOnce,
}

/// A source under test, and whatever feeds it.
pub trait Input {
    /// The source's keys in a job file.
    fn source(&self) -> String;

    /// SQL for a record's number.
    fn number(&self) -> &str {
        "value"
    }

    /// Feeds it the records with these numbers, even if the process dies meanwhile.
    ///
    /// Returns `false` if it could not learn that they are safe. They are then offered again, to the next process.
    fn offer(&mut self, scratch: &Scratch, run: &mut Process, numbers: Range<u64>) -> bool;

    /// Whether records that were offered are safe at once. Otherwise they are safe once a batch is planned.
    fn acknowledges(&self) -> bool {
        true
    }

    /// Whether it makes its own records, so that more come than were offered.
    fn is_endless(&self) -> bool {
        false
    }
}

/// A sink under test, and whatever reads it.
pub trait Output {
    /// The sink, as an inline table. It gets one column, `value`, which holds a number as text.
    fn sink(&self) -> String;

    /// The numbers that a reader finds now, in any order. `printed` is all the standard output so far.
    fn numbers(&self, scratch: &Scratch, printed: &str) -> Vec<u64>;

    /// What it promises.
    fn guarantee(&self) -> Guarantee {
        Guarantee::ExactlyOnce
    }

    /// What can be shown after a kill in the middle of publishing, where the service is only a stand-in.
    fn guarantee_under_kills(&self) -> Guarantee {
        self.guarantee()
    }
}

/// A folder of files in some format, as a source or as a sink.
#[derive(Clone, Copy, Debug)]
pub struct Files(pub &'static str);

impl Input for Files {
    fn source(&self) -> String {
        format!("format = '{}'\npath = 'in'\nschema = 'value STRING'", self.0)
    }

    fn offer(&mut self, scratch: &Scratch, _run: &mut Process, numbers: Range<u64>) -> bool {
        let name = format!("in/{}.{}", numbers.start, self.0);
        match self.0 {
            "json" => scratch.write(name, numbers.map(|it| format!("{{\"value\":\"{it}\"}}\n")).collect::<String>()),
            "parquet" => scratch.write(name, parquet_file(numbers).expect("Parquet can be written to memory")),
            _ => scratch.write(name, lines(numbers)),
        }
        true
    }
}

impl Output for Files {
    fn sink(&self) -> String {
        format!("{{ format = '{}', path = 'out' }}", self.0)
    }

    fn numbers(&self, scratch: &Scratch, _printed: &str) -> Vec<u64> {
        scratch.rows("out").iter().map(|row| number_in(row)).collect()
    }
}

/// A line of text for each number.
pub fn lines(numbers: Range<u64>) -> String {
    numbers.map(|number| format!("{number}\n")).collect()
}

/// The one number in a row's text.
#[track_caller]
pub fn number_in(row: &str) -> u64 {
    row.trim_matches(|next: char| !next.is_ascii_digit()).parse().unwrap_or_else(|_| panic!("no number in {row:?}"))
}

fn parquet_file(numbers: Range<u64>) -> parquet::errors::Result<Vec<u8>> {
    use parquet::data_type::{ByteArray, ByteArrayType};

    let schema = parquet::schema::parser::parse_message_type("message row { required binary value (STRING); }")?;
    let mut file = parquet::file::writer::SerializedFileWriter::new(Vec::new(), schema.into(), Default::default())?;
    let mut group = file.next_row_group()?;
    let values: Vec<ByteArray> = numbers.map(|number| number.to_string().into_bytes().into()).collect();
    while let Some(mut column) = group.next_column()? {
        column.typed::<ByteArrayType>().write_batch(&values, None, None)?;
        column.close()?;
    }
    group.close()?;
    file.into_inner()
}

/// Puts a source and a sink through every kind of death. `arguments` are those of each `run`.
pub fn check(input: &mut dyn Input, output: &dyn Output, arguments: &[&str]) {
    let job = format!(
        "name = 'contract'\ncheckpoint = 'checkpoint'\n[sources.input]\n{}\n[[queries]]\nname = 'copy'\n\
         sql = 'SELECT CAST({} AS STRING) AS value FROM input'\ntrigger = '20 milliseconds'\nsink = {}\n",
        input.source(),
        input.number(),
        output.sink()
    );
    let mut trial = Trial { scratch: Scratch::new(&job), input, output, arguments, printed: String::new(), offered: 0 };
    for point in CRASH_POINTS {
        let mut run = Process::spawn(trial.scratch.command("run", arguments).env("TIDEWHEEL_CRASH_AT", point));
        let unconfirmed = trial.offer(&mut run);
        let outcome = run.wait();
        assert!(outcome.crashed(), "the run did not reach {point}: {outcome}");
        trial.printed += &outcome.stdout;
        trial.recover(unconfirmed, output.guarantee(), point);
    }

    let mut random = StdRng::seed_from_u64(0);
    for kill in 0..RANDOM_KILLS {
        let mut run = trial.scratch.start(arguments);
        // Once a round has come through, the process is past its start, and the kill falls among its batches.
        assert!(trial.offer(&mut run).is_none());
        trial.await_output(&mut run);
        if trial.input.acknowledges() {
            assert!(trial.offer(&mut run).is_none());
        }
        thread::sleep(Duration::from_millis(random.random_range(0..80)));
        trial.printed += &run.kill().stdout;
        trial.recover(None, output.guarantee_under_kills(), &format!("kill {kill}"));
    }
}

struct Trial<'a> {
    scratch: Scratch,
    input: &'a mut dyn Input,
    output: &'a dyn Output,
    arguments: &'a [&'a str],
    /// The standard output of the processes that have ended.
    printed: String,
    offered: u64,
}

impl Trial<'_> {
    /// Offers the next records, and gives them back if they have to be offered again.
    fn offer(&mut self, run: &mut Process) -> Option<Range<u64>> {
        if self.input.is_endless() {
            self.offered = self.numbers(run).last().map_or(0, |last| last + 1);
        }
        let numbers = self.offered..self.offered + RECORDS_PER_ROUND;
        self.offered = numbers.end;
        (!self.input.offer(&self.scratch, run, numbers.clone())).then_some(numbers)
    }

    fn numbers(&self, run: &Process) -> Vec<u64> {
        let mut numbers = self.output.numbers(&self.scratch, &(self.printed.clone() + &run.stdout()));
        numbers.sort_unstable();
        numbers
    }

    fn await_output(&self, run: &mut Process) {
        run.wait_until("every record to come out", |run| {
            let numbers = self.numbers(run);
            (0..self.offered).all(|number| numbers.binary_search(&number).is_ok())
        });
    }

    /// Newer records go through as well, so that whatever was to be replayed has been.
    fn recover(&mut self, unconfirmed: Option<Range<u64>>, guarantee: Guarantee, death: &str) {
        let mut run = self.scratch.start(self.arguments);
        if let Some(numbers) = unconfirmed {
            wait_until("an acknowledgement", || self.input.offer(&self.scratch, &mut run, numbers.clone()));
        }
        assert!(self.offer(&mut run).is_none());
        self.await_output(&mut run);
        let outcome = run.terminate().success();

        let mut numbers = self.numbers(&run);
        self.printed += &outcome.stdout;
        if guarantee == Guarantee::AtLeastOnce {
            numbers.dedup();
        }
        let end = if self.input.is_endless() { numbers.len() as u64 } else { self.offered };
        assert_eq!(numbers, Vec::from_iter(0..end), "{guarantee:?} does not hold after {death}");
    }
}
