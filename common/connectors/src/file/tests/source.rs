use std::fs;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidewheel_error::ErrorKind::{Failed, Refused};
use tidewheel_error::Result;
use tidewheel_functions::Session;
use tidewheel_functions::types::parse_schema;
use tidewheel_job::ConnectorSpec;

use crate::testing::{Site, assert_fails, lines, read_splits, spec};
use crate::{Admission, SchemaRule, Source, SourcePlanner, SourceRequest};

/// A source's life across runs.
#[derive(Default)]
struct Query {
    position: Option<Vec<u8>>,
    term: u64,
}

impl Query {
    fn start(&mut self, site: &Site, source: &dyn Source) -> Box<dyn SourcePlanner> {
        self.term += 1;
        let context = site.context(self.term);
        let position = self.position.get_or_insert_with(|| source.first_position(&context, 0).unwrap());
        source.planner(&context, position, Arc::new(|| ())).unwrap()
    }

    /// Runs to the end of the input, and gives each batch's rows with spaces between them.
    fn run(&mut self, site: &Site, spec: &ConnectorSpec) -> Vec<String> {
        let source = site.source(spec).unwrap();
        let mut planner = self.start(site, &*source);
        planner.stop_at_available(0).unwrap();
        let mut batches = Vec::new();
        while let Some(range) = planner.next_range(Admission::Limited, 0).unwrap() {
            self.position = Some(source.advance(self.position.as_ref().unwrap(), &[&range]).unwrap());
            batches.push(read(site, &*source, self.term, &range).unwrap().join(" "));
            planner.committed(&range).unwrap();
        }
        batches
    }
}

fn read(site: &Site, source: &dyn Source, term: u64, range: &[u8]) -> Result<Vec<String>> {
    let columns: Vec<usize> = (0..source.schema().fields().len()).collect();
    Ok(lines(&read_splits(source.reader(&site.context(term), &columns)?.splits(range)?)?))
}

/// The source, and its first range as planned in term 1.
fn plan(site: &Site, spec: &ConnectorSpec) -> (Arc<dyn Source>, Vec<u8>) {
    let source = site.source(spec).unwrap();
    let range = Query::default().start(site, &*source).next_range(Admission::Limited, 0).unwrap().unwrap();
    (source, range)
}

/// Files that each hold their own path from `in`, dated in this order.
fn site_with(names: &[&str]) -> Site {
    let site = Site::new();
    names.iter().zip(1..).for_each(|(name, second)| site.write(&format!("in/{name}"), second, name));
    site
}

fn run_once(site: &Site, settings: &str) -> Vec<String> {
    Query::default().run(site, &spec("text", settings))
}

#[test]
fn files_are_taken_by_time_then_name_within_the_limit() {
    let site = site_with(&["ccc", "bbbb", "a"]);
    site.write("in/ab", 2, "ab");
    assert_eq!(run_once(&site, "path=in"), ["ccc ab bbbb a"]);
    assert_eq!(run_once(&site, "path=in; maxFilesPerTrigger=3"), ["ccc ab bbbb", "a"]);
    assert_eq!(run_once(&site, "path=in; maxFilesPerTrigger=2; latestFirst=true"), ["a ab", "bbbb ccc"]);
    assert_eq!(run_once(&site, "path=in; maxBytesPerTrigger=5"), ["ccc ab", "bbbb a"]);
    assert_eq!(run_once(&site, "path=in; maxBytesPerTrigger=1").len(), 4);

    let source = site.source(&spec("text", "path=in; maxFilesPerTrigger=1")).unwrap();
    let mut planner = Query::default().start(&site, &*source);
    planner.next_range(Admission::Limited, 0).unwrap();
    assert_eq!(planner.backlog().amount, 3);
    let rest = planner.next_range(Admission::All, 0).unwrap().unwrap();
    assert_eq!(read(&site, &*source, 1, &rest).unwrap(), ["ab", "bbbb", "a"]);
    assert_eq!(source.describe(&rest).unwrap().1.to_string(), r#"{"logOffset":1}"#);
}

#[test]
fn paths_globs_and_filters_choose_the_files() {
    let site = site_with(&["a.txt", "b[1].log", "x/c.txt", "x/y/d.txt", "_tmp/e.txt", ".f", "_g", "h._COPYING_"]);
    for (settings, expected) in [
        ("path=in", "a.txt b[1].log"),
        ("path=in/a.txt", "a.txt"),
        ("path=in/b[1].log", "b[1].log"),
        ("path=in/*", "a.txt b[1].log x/c.txt"),
        ("path=in/*/*.{txt,csv}", "x/c.txt"),
        ("path=i?/x/y", "x/y/d.txt"),
        ("path=in/_tmp", "_tmp/e.txt"),
        ("path=in; recursiveFileLookup=true; pathGlobFilter=*.txt", "a.txt x/c.txt x/y/d.txt"),
    ] {
        assert_eq!(run_once(&site, settings), [expected], "{settings}");
    }
    assert!(run_once(&site, "path=nowhere/*").is_empty());
}

#[test]
fn folders_become_the_last_columns() {
    let site = Site::new();
    site.write("in/day=2024-03-01/N=07/a", 1, "x,1");
    site.write("in/day=__HIVE_DEFAULT_PARTITION__/N=8/b", 2, "y,2");
    let run = |settings: &str| Query::default().run(&site, &spec("csv", settings));
    assert_eq!(run("path=in; schema=k STRING, v INT"), ["x|1|2024-03-01|7 y|2|null|8"]);
    assert_eq!(run("path=in; schema=n STRING, k STRING, v INT"), ["x|1|2024-03-01|07 y|2|null|8"]);
    assert_eq!(run("path=in/day=2*; schema=k STRING, v INT"), ["x|1|7"]);
    assert_eq!(run("path=in/day=2*; basePath=in; schema=k STRING, v INT"), ["x|1|2024-03-01|7"]);

    let (source, range) = plan(&site, &spec("csv", "path=in; schema=k STRING, v INT"));
    let read = |columns: &[usize]| read_splits(source.reader(&site.context(1), columns)?.splits(&range)?);
    assert_eq!(lines(&read(&[3, 1]).unwrap()), ["7|1", "8|2"]);
    assert_eq!(lines(&read(&[3]).unwrap()), ["7", "8"]);
    assert!(lines(&read(&[4]).unwrap())[0].ends_with("/N=07/a, a, 3, 0, 3, 1970-01-01 00:00:01}"));

    let (source, range) = plan(&site, &spec("csv", "path=in; schema=k STRING, v INT, day INT"));
    assert_fails(self::read(&site, &*source, 1, &range), Failed, &["day=2024-03-01", "declare `day` as STRING"]);
}

#[test]
fn mistakes_are_refused_with_the_remedy() {
    let site = site_with(&["a"]);
    for (format, settings, cause) in [
        ("text", "path=missing", "missing does not exist"),
        ("text", "", "need a `path`"),
        ("json", "path=in", "schemaInference"),
        ("jsno", "path=in", "did you mean `json`"),
        ("text", "path=in; maxFilePerTrigger=1", "did you mean `maxFilesPerTrigger`"),
        ("text", "path=in; maxFilesPerTrigger=0", "1 or more"),
        ("text", "path=in; maxFilesPerTrigger=1; maxBytesPerTrigger=1", "not both"),
        ("text", "path=in/[a", "plain bracket"),
        ("text", "path=in; basePath=other", "a folder above it"),
        ("text", "path=in; cleanSource=archive", "sourceArchiveDir"),
        ("text", "path=in; cleanSource=archive; sourceArchiveDir=in/old; recursiveFileLookup=true", "read again"),
    ] {
        assert_fails(site.source(&spec(format, settings)), Refused, &[cause]);
    }
}

#[test]
fn a_pinned_schema_needs_no_files_and_a_shared_source_is_not_cleaned() {
    let (site, session) = (Site::new(), &Session::default());
    let make = |spec: &ConnectorSpec| {
        let (schema, queries) = (parse_schema("a INT").ok(), vec!["one".to_owned(), "two".to_owned()]);
        site.registry.source(&SourceRequest {
            spec,
            base: site.base(),
            schema,
            schema_rule: SchemaRule::Pinned,
            queries,
            session,
        })
    };
    assert_eq!(make(&spec("json", "path=missing")).unwrap().schema(), parse_schema("a INT").unwrap());
    assert_fails(make(&spec("json", "path=in; cleanSource=delete")), Refused, &["`one`", "`two`"]);
}

#[test]
fn a_path_is_read_once_until_it_is_too_old_to_remember() {
    let (site, mut query) = (site_with(&["a", "b", "c"]), Query::default());
    let short = spec("text", "path=in; maxFileAge=10s; maxFilesPerTrigger=1");
    assert_eq!(query.run(&site, &short), ["a", "b", "c"]);
    site.write("in/a", 4, "changed");
    assert!(query.run(&site, &short).is_empty());

    site.write("in/d", 100, "d");
    assert_eq!(query.run(&site, &short), ["d"]);
    site.write("in/old", 89, "old");
    site.write("in/recent", 90, "recent");
    site.write("in/a", 1, "a");
    assert_eq!(query.run(&site, &short), ["recent"]);
    // What has been forgotten does not come back when the age is raised.
    assert_eq!(query.run(&site, &spec("text", "path=in")), ["old"]);
}

#[test]
fn the_position_stays_level_on_an_endless_stream() {
    let (site, mut query) = (site_with(&["first"]), Query::default());
    let mut size_after = |seconds: std::ops::Range<u64>| {
        seconds.for_each(|second| site.write(&format!("in/{}", uuid::Uuid::new_v4()), second, "x"));
        query.run(&site, &spec("text", "path=in; maxFileAge=10s; maxFilesPerTrigger=5"));
        query.position.as_ref().unwrap().len()
    };
    let (early, late) = (size_after(10..40), size_after(40..300));
    assert!(late < early * 3 / 2, "{early} bytes, then {late}");
}

#[test]
fn files_are_known_again_when_the_job_moves_or_its_path_is_respelled() {
    let (site, mut query) = (site_with(&["x/a", "y/b"]), Query::default());
    assert_eq!(query.run(&site, &spec("text", "path=in/x")), ["x/a"]);
    assert_eq!(query.run(&site, &spec("text", "path=./in/*")), ["y/b"]);
    site.write("other/a", 1, "other");
    assert_eq!(query.run(&site, &spec("text", "path=other")), ["other"]);

    let moved = Site::new();
    moved.write("other/a", 1, "other");
    moved.write("other/b", 2, "new");
    assert_eq!(query.run(&moved, &spec("text", "path=other")), ["new"]);

    let (mut query, by_name) = (Query::default(), spec("text", "path=in/*; fileNameOnly=true"));
    query.run(&site, &by_name);
    site.write("in/z/a", 9, "z/a");
    assert!(query.run(&site, &by_name).is_empty());
}

#[test]
fn a_running_source_finds_each_new_file_once() {
    let site = site_with(&["k=0/first"]);
    let source = site.source(&spec("text", "path=in")).unwrap();
    let mut planner = Query::default().start(&site, &*source);
    planner.next_range(Admission::Limited, 0).unwrap().unwrap();
    for number in 0..50 {
        site.write("next", 5, number.to_string());
        fs::create_dir_all(site.path(&format!("in/k={}", number / 10))).unwrap();
        fs::rename(site.path("next"), site.path(&format!("in/k={}/{number}", number / 10))).unwrap();
        let deadline = Instant::now() + Duration::from_secs(60);
        let found = std::iter::repeat_with(|| planner.next_range(Admission::Limited, 0).unwrap());
        let range = found.take_while(|_| Instant::now() < deadline).flatten().next().unwrap();
        assert_eq!(read(&site, &*source, 1, &range).unwrap(), [format!("{number}|{}", number / 10)]);
    }
    assert_eq!(planner.next_range(Admission::Limited, 0).unwrap(), None);
}

#[test]
fn a_backlog_is_not_listed_again_but_its_files_are_taken_as_they_now_are() {
    let site = site_with(&["a", "b", "c", "d"]);
    let source = site.source(&spec("text", "path=in; maxFilesPerTrigger=1")).unwrap();
    let mut planner = Query::default().start(&site, &*source);
    let mut next = || read(&site, &*source, 1, &planner.next_range(Admission::Limited, 0).unwrap().unwrap()).unwrap();
    assert_eq!(next(), ["a"]);
    site.write("in/oldest", 0, "oldest");
    fs::remove_file(site.path("in/b")).unwrap();
    site.write("in/c", 9, "c, finished");
    assert_eq!([next(), next(), next()], [["d"], ["c, finished"], ["oldest"]]);
}

#[test]
fn a_replay_reads_the_same_bytes_unless_the_file_was_mended() {
    let site = Site::new();
    site.write("in/a", 1, "one\ntwo\n");
    let (source, range) = plan(&site, &spec("text", "path=in"));
    let replay = |term| read(&site, &*source, term, &range);
    site.write("in/a", 2, "one\ntwo\nappended\n");
    assert_eq!(replay(2).unwrap(), ["one", "two"]);
    site.write("in/a", 3, "a longer first line\n");
    assert_eq!(replay(2).unwrap(), ["a longer first line"]);
    site.write("in/a", 4, "x\n");
    assert_eq!(replay(2).unwrap(), ["x"]);

    fs::remove_file(site.path("in/a")).unwrap();
    assert_fails(replay(1), Failed, &["in/a", "ignoreMissingFiles"]);
    assert!(replay(2).unwrap().is_empty());
    let lenient = site.source(&spec("text", "path=in; ignoreMissingFiles=true")).unwrap();
    assert!(read(&site, &*lenient, 1, &range).unwrap().is_empty());
    fs::remove_dir(site.path("in")).unwrap();
    assert_fails(replay(2), Failed, &["in/a"]);
}

#[test]
fn a_file_that_was_caught_half_written_is_read_whole() {
    let lines = "one\ntwo\n";
    for (name, whole, cut) in [("in/a", lines.as_bytes().to_vec(), 6), ("in/a.gz", gzip(lines), 12)] {
        let site = Site::new();
        site.write(name, 1, &whole[..cut]);
        let (source, range) = plan(&site, &spec("text", "path=in"));
        site.write(name, 2, whole);
        assert_eq!(read(&site, &*source, 2, &range).unwrap(), ["one", "two"]);
    }

    let (site, mut query) = (Site::new(), Query::default());
    site.write("in/a", 1, "");
    assert_eq!(query.run(&site, &spec("text", "path=in")), [""]);
    site.write("in/a", 2, lines);
    assert_eq!(query.run(&site, &spec("text", "path=in")), ["one two"]);
    assert!(query.run(&site, &spec("text", "path=in")).is_empty());
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn compressed_files_are_read_and_damaged_ones_are_named() {
    let site = Site::new();
    site.write("in/a.gz", 1, [gzip("one\n"), gzip("two\n")].concat());
    site.write("in/b.txt.zst", 2, zstd::encode_all(&b"three\n"[..], 1).unwrap());
    assert_eq!(run_once(&site, "path=in"), ["one two three"]);

    for (name, cause) in [("c.gz", "cannot decompress"), ("c.zst", "cannot decompress"), ("c.bz2", "not supported")] {
        site.write(&format!("in/{name}"), 0, &gzip("lost")[..12]);
        let (source, range) = plan(&site, &spec("text", "path=in"));
        assert_fails(read(&site, &*source, 1, &range), Failed, &[name, cause]);
        assert_eq!(run_once(&site, "path=in; ignoreCorruptFiles=true"), ["one two three"]);
        fs::remove_file(site.path(&format!("in/{name}"))).unwrap();
    }
    let (source, range) = plan(&site, &spec("json", "path=in; schema=a INT; mode=FAILFAST; ignoreCorruptFiles=true"));
    assert_fails(read(&site, &*source, 1, &range), Failed, &["a.gz"]);
}

#[test]
fn a_large_file_is_split_and_tiny_ones_share_a_task() {
    let site = site_with(&["a", "b", "c"]);
    let rows: Vec<String> = (0..9000).map(|row| format!("{row:01000}")).collect();
    site.write("in/large", 9, rows.join("\n"));
    let (source, range) = plan(&site, &spec("text", "path=in"));
    let splits = source.reader(&site.context(1), &[0]).unwrap().splits(&range).unwrap();
    assert_eq!(splits.len(), 1 + 3);
    assert!(lines(&read_splits(splits).unwrap())[3..] == rows);
}

#[test]
fn committed_files_are_deleted_or_archived() {
    let site = site_with(&["a", "k=1/b"]);
    assert_eq!(run_once(&site, "path=in; cleanSource=archive; sourceArchiveDir=old"), ["a|null k=1/b|1"]);
    let kept = |name: &str| site.path(name).strip_prefix("/").unwrap().display().to_string();
    assert_eq!((site.files("in"), site.files("old")), (vec![], vec![kept("in/a"), kept("in/k=1/b")]));

    // The first run dies between its commit and its clean-up. In the second, a file grows after it was listed.
    let (site, mut query) = (site_with(&["a"]), Query::default());
    query.run(&site, &spec("text", "path=in"));
    site.write("in/b", 2, "b");
    site.write("in/c", 3, "c");
    let source = site.source(&spec("text", "path=in; cleanSource=delete")).unwrap();
    let mut planner = query.start(&site, &*source);
    let range = planner.next_range(Admission::Limited, 0).unwrap().unwrap();
    site.write("in/c", 4, "c and more");
    assert_eq!(site.files("in"), ["a", "b", "c"]);
    planner.committed(&range).unwrap();
    assert_eq!(site.files("in"), ["c"]);
}
