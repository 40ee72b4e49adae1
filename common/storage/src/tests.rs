use std::io::Write;
use std::path::Path;

use tidewheel_error::ErrorKind;

use crate::Location;
use crate::bucket::Bucket;

fn parse(text: &str) -> Location {
    Location::parse(text, Path::new("/base")).unwrap()
}

fn names(folder: &Location) -> Vec<String> {
    folder.list().unwrap().into_iter().map(|entry| entry.name).collect()
}

#[test]
fn text_parses_back_to_the_same_place() {
    for (text, shown) in [
        ("in/./a b/", "/base/in/a b"),
        ("/abs", "/abs"),
        ("file:///abs/x", "/abs/x"),
        ("file:/abs/x", "/abs/x"),
        ("s3a://bucket/a//b/", "s3://bucket/a/b"),
        ("gs://bucket", "gs://bucket"),
        ("az://box/day=1%2F2/*.csv", "az://box/day=1%2F2/*.csv"),
    ] {
        assert_eq!(parse(text).to_string(), shown);
        assert_eq!(parse(shown), parse(text));
    }
    assert_eq!(parse("s3://b").join("x/y").parent(), Some(parse("s3://b/x")));
    assert_eq!(parse("s3://b/x/y").name(), "y");
    assert_eq!(parse("s3://b").parent(), None);
}

#[test]
fn an_unknown_scheme_or_a_missing_bucket_is_refused() {
    for (text, cause) in [("hdfs://a/b", "hdfs:// is not supported"), ("s3:///a", "bucket"), ("", "empty")] {
        let error = Location::parse(text, Path::new("/")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Refused);
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn files_are_written_read_moved_and_deleted() {
    let dir = tempfile::tempdir().unwrap();
    let folder = Location::local(dir.path()).join("a/b");
    let file = folder.join("one");
    assert_eq!((file.read_if_exists().unwrap(), file.stat().unwrap()), (None, None));
    assert!(names(&folder).is_empty());

    assert!(file.write_if_absent(b"first").unwrap());
    assert!(!file.write_if_absent(b"second").unwrap());
    assert_eq!(file.read().unwrap(), "first");
    file.write(b"0123456789").unwrap();
    assert_eq!(file.read_range(2..5).unwrap(), "234");
    file.copy_to(&folder.join("two"), 4).unwrap();
    assert_eq!(names(&folder), ["one", "two"]);

    let moved = folder.join("c/three");
    assert!(folder.join("two").move_to(&moved).unwrap());
    assert!(!folder.join("two").move_to(&moved).unwrap());
    assert_eq!(moved.read().unwrap(), "0123");

    file.delete().unwrap();
    file.delete().unwrap();
    assert_eq!(names(&folder), ["c"]);
}

#[test]
fn a_deleted_folder_is_made_again() {
    let dir = tempfile::tempdir().unwrap();
    let folder = Location::local(dir.path()).join("a");
    for _ in 0..2 {
        let mut writer = folder.join("b/file").create().unwrap();
        writer.write_all(b"abc").unwrap();
        writer.finish().unwrap();
        assert_eq!(folder.join("b/file").stat().unwrap().unwrap().size, 3);
        folder.delete_folder().unwrap();
        assert_eq!(folder.stat().unwrap(), None);
    }
}

#[test]
fn errors_name_the_file_and_the_cause() {
    let dir = tempfile::tempdir().unwrap();
    let file = Location::local(dir.path()).join("short");
    assert_eq!(file.read().unwrap_err().to_string(), format!("cannot read {file}: no such file"));
    file.write(b"abc").unwrap();
    assert_eq!(file.read_range(1..9).unwrap_err().to_string(), format!("cannot read {file}: it ends before byte 9"));
    let error = file.join("child").write(b"").unwrap_err().to_string();
    assert!(error.starts_with(&format!("cannot write {file}/child: Not a directory")), "{error}");
}

#[test]
fn the_metadata_service_is_used_only_on_request() {
    for scheme in ["s3", "az", "gs"] {
        let bucket = Bucket::parse(scheme, "b").unwrap();
        let error = bucket.check_credentials(&|_| None).unwrap_err().to_string();
        assert!(error.contains("no credentials"), "{error}");
        bucket.check_credentials(&|name| (name == "TIDEWHEEL_INSTANCE_CREDENTIALS").then(|| "true".into())).unwrap();
    }
    let half = |name: &str| (name == "AWS_ROLE_ARN").then(|| "role".to_owned());
    assert!(Bucket::parse("s3", "b").unwrap().check_credentials(&half).is_err());
}
