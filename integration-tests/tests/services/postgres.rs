//! The PostgreSQL sink on a real server.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use tidewheel_integration_tests::contract::{Files, Output, check, number_in};
use tidewheel_integration_tests::{Outcome, Process, Scratch, Signal, free_port, repository};

use crate::kafka::Kafka;

/// The server refuses to run as root, so root runs it as this user.
const NOBODY: u32 = 65534;

const PASSWORD: &str = "s3cret p@ss";

/// A server that takes only TLS and a password. Its certificate names `localhost`, and is signed by `ca.pem`.
struct Postgres {
    server: Option<Process>,
    port: String,
    home: Scratch,
}

impl Postgres {
    fn start() -> Self {
        let mut authority = rcgen::CertificateParams::new([]).unwrap();
        authority.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        authority.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        let authority = rcgen::CertifiedIssuer::self_signed(authority, rcgen::KeyPair::generate().unwrap()).unwrap();
        let key = rcgen::KeyPair::generate().unwrap();
        let certificate =
            rcgen::CertificateParams::new(["localhost".into()]).unwrap().signed_by(&key, &authority).unwrap();

        let mut postgres = Self { server: None, port: free_port().to_string(), home: Scratch::empty() };
        let files = [
            ("ca.pem", authority.pem()),
            ("server.crt", certificate.pem()),
            ("server.key", key.serialize_pem()),
            ("password", PASSWORD.to_owned()),
            ("hba", "hostssl all all 127.0.0.1/32 scram-sha-256".to_owned()),
        ];
        files.iter().for_each(|(name, content)| postgres.home.write(name, content));
        fs::set_permissions(postgres.home.path("server.key"), Permissions::from_mode(0o600)).unwrap();
        if postgres.is_root() {
            ["", "server.key"].iter().for_each(|name| chown(postgres.home.path(name), Some(NOBODY), None).unwrap());
        }
        let arguments = ["-D", "data", "-U", "tide", "--pwfile", "password", "--no-sync", "--no-locale", "-E", "UTF8"];
        Process::run(postgres.program("initdb").args(arguments)).success();
        postgres.resume();
        postgres
    }

    fn is_root(&self) -> bool {
        fs::metadata(self.home.path("ca.pem")).unwrap().uid() == 0
    }

    fn program(&self, name: &str) -> Command {
        let mut command = Command::new(name);
        if self.is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.home.root());
        command
    }

    fn resume(&mut self) {
        let mut command = self.program("postgres");
        command.args([
            "-D",
            "data",
            "-h",
            "127.0.0.1",
            "-p",
            &self.port,
            "-k",
            "",
            "-F",
            "-l",
            "--TimeZone=Asia/Tokyo",
        ]);
        for (setting, file) in [("ssl_cert_file", "server.crt"), ("ssl_key_file", "server.key"), ("hba_file", "hba")] {
            command.arg(format!("--{setting}={}", self.home.path(file).display()));
        }
        self.server.insert(Process::spawn(&mut command)).wait_for_log("ready to accept connections");
    }

    fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.signal(Signal::SIGINT);
            server.wait();
        }
    }

    fn psql(&self, sql: &str) -> Outcome {
        let mut psql = Command::new("psql");
        psql.args(["-XAt", "-h", "127.0.0.1", "-p", &self.port, "-U", "tide", "-d", "postgres", "-c", sql]);
        Process::run(psql.env("PGPASSWORD", PASSWORD).env("PGTZ", "UTC"))
    }

    fn rows(&self, sql: &str) -> Vec<String> {
        self.psql(sql).success().stdout.lines().map(String::from).collect()
    }

    fn url(&self) -> String {
        format!("postgresql://tide@127.0.0.1:{}/postgres", self.port)
    }

    fn sink_with(&self, options: &str) -> String {
        format!("{{ format = 'postgres', options = {{ url = '{}', password = '{PASSWORD}', {options} }} }}", self.url())
    }

    /// A job over CSV files of `k` and `n`, one to a batch.
    fn job(&self, sql: &str, mode: &str, options: &str) -> Scratch {
        Scratch::new(&format!(
            "name = 'job'\ncheckpoint = 'checkpoint'\n[sources.input]\nformat = 'csv'\npath = 'in'\n\
             schema = 'k STRING, n INT'\noptions = {{ maxFilesPerTrigger = 1 }}\n[[queries]]\nname = 'q'\n\
             sql = '''{sql}'''\noutput_mode = '{mode}'\ntrigger = 'available_now'\nsink = {}",
            self.sink_with(options)
        ))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Output for Postgres {
    fn sink(&self) -> String {
        self.sink_with("dbtable = 'numbers'")
    }

    fn numbers(&self, _scratch: &Scratch, _printed: &str) -> Vec<u64> {
        // There is no table until the first run has made it.
        self.psql("SELECT value FROM numbers").stdout.lines().map(number_in).collect()
    }
}

#[test]
fn appends_are_exactly_once() {
    check(&mut Files("text"), &Postgres::start(), &[]);
}

#[test]
fn upserts_and_replacements_survive_crashes() {
    let postgres = Postgres::start();
    let cases = [
        ("SELECT k, sum(n) AS n FROM input GROUP BY k", "update", "key = 'k'", &["a|9", "b|2", "|7"][..]),
        ("SELECT k, n FROM input", "append", "key = 'K'", &["a|5", "b|2", "|4"]),
        ("SELECT k, sum(n) AS n FROM input GROUP BY k HAVING sum(n) < 5", "complete", "driver = 'x'", &["b|2"]),
    ];
    for (sql, mode, option, expected) in cases {
        let scratch = postgres.job(sql, mode, &format!("dbtable = 'in_{mode}', {option}"));
        scratch.write("in/0.csv", "a,1\nb,2\n,3\n");
        scratch.write("in/1.csv", "a,3\na,5\n,4\n");
        for point in ["after-commit", "after-publish:2"] {
            assert!(scratch.crash_at(point, &[]).crashed());
        }
        scratch.run(&[]).success();
        assert_eq!(postgres.rows(&format!("SELECT * FROM in_{mode} ORDER BY k")), expected, "{mode}");
    }
}

#[test]
fn every_type_and_any_name_arrive_as_they_are() {
    let postgres = Postgres::start();
    let columns = [
        (r#"concat(k, '\t\\.\n"') AS `a"; DROP TABLE b`"#, r#""é\t\\.\n\"""#),
        ("n > 0", "true"),
        ("CAST(n AS TINYINT)", "1"),
        ("CAST('-inf' AS DOUBLE) * n", r#""-Infinity""#),
        ("CAST(n / 8 AS DECIMAL(10, 4))", "0.1250"),
        ("X'00ff'", r#""\\x00ff""#),
        ("DATE'2024-02-29'", r#""2024-02-29""#),
        ("TIMESTAMP'2024-03-01 12:00:00.000001+02:00'", r#""2024-03-01T10:00:00.000001+00:00""#),
        ("TIMESTAMP_NTZ'2024-03-01 12:00:00'", r#""2024-03-01T12:00:00""#),
        ("INTERVAL 90 MINUTES", r#""01:30:00""#),
        (r#"array(k, NULL, 'NULL', 'x,"\\')"#, r#"["é",null,"NULL","x,\"\\"]"#),
        ("named_struct('k', k, 'm', map('n', array(n)))", r#"{"k": "é", "m": {"n": [1]}}"#),
        ("NULL", ""),
    ];
    let named = |(index, (sql, _)): (usize, &(&str, &str))| {
        if index == 0 { (*sql).to_owned() } else { format!("{sql} AS c{index}") }
    };
    let select: Vec<_> = columns.iter().enumerate().map(named).collect();
    let scratch =
        postgres.job(&format!("SELECT {} FROM input", select.join(", ")), "append", r#"dbtable = 'odd"; name'"#);
    scratch.write("in/0.csv", "é,1\n");
    scratch.run(&[]).success();
    let found = postgres.rows(r#"SELECT nullif(value::text, 'null') FROM "odd""; name" AS t, json_each(to_json(t))"#);
    assert_eq!(found, columns.map(|(_, expected)| expected));
}

#[test]
fn a_table_that_does_not_fit_is_explained_and_nothing_is_lost() {
    let postgres = Postgres::start();
    postgres.rows(r#"CREATE SCHEMA s; CREATE TABLE s.t ("K" text, since date DEFAULT '2024-01-01')"#);
    let scratch = postgres.job("SELECT * FROM input", "append", "dbtable = 'S.T', key = 'k'");
    scratch.write("in/0.csv", "a,1\nb,20\n");
    let fails_until = |message: &str, cure: &str| {
        assert_ne!(scratch.run(&[]).says(message).code, Some(0));
        assert_eq!(postgres.rows("SELECT count(*) FROM s.t"), ["0"]);
        postgres.rows(cure);
    };
    fails_until("no column `n`", "ALTER TABLE s.t ADD n numeric CONSTRAINT small CHECK (n < 10)");
    fails_until("a unique index", r#"CREATE UNIQUE INDEX ON s.t ("K")"#);
    fails_until("violates check constraint", "ALTER TABLE s.t DROP CONSTRAINT small");
    scratch.run(&[]).success();
    assert_eq!(postgres.rows("SELECT * FROM s.t ORDER BY n"), ["a|2024-01-01|1", "b|2024-01-01|20"]);

    scratch.write("in/1.csv", "c\0,3\n");
    scratch.run(&[]).exits(1).says("U+0000");
    scratch.edit_job("SELECT *", "SELECT replace(k, char(0), '') AS k, n");
    scratch.run(&[]).success();
    assert_eq!(postgres.rows("SELECT batch_id FROM s.tidewheel_batches"), ["1"]);
}

#[test]
fn certificates_and_passwords_are_checked_and_an_outage_is_waited_out() {
    let mut postgres = Postgres::start();
    let tls = format!("sslmode = 'verify-full', sslrootcert = '{}'", postgres.home.path("ca.pem").display());
    let scratch = postgres.job("SELECT * FROM input", "append", &format!("dbtable = 't', {tls}"));
    scratch.write("in/0.csv", "a,1\n");
    let fails = |message: &str| {
        let outcome = scratch.run(&[]).says(message);
        assert!(outcome.code != Some(0) && !outcome.stderr.contains("s3cret"), "{outcome}");
    };
    fails("not valid for name");
    scratch.edit_job(&tls, "sslmode = 'verify-ca'");
    fails("UnknownIssuer");
    scratch.edit_job("sslmode = 'verify-ca'", &tls);
    scratch.edit_job("127.0.0.1", "localhost");
    scratch.edit_job(PASSWORD, "s3cret but wrong");
    fails("password authentication failed");

    scratch.edit_job("s3cret but wrong", PASSWORD);
    scratch.edit_job("trigger = 'available_now'", "");
    let mut run = scratch.start(&[]);
    run.wait_until("a row", |_| !postgres.psql("SELECT * FROM t").stdout.is_empty());
    postgres.stop();
    scratch.write("in/1.csv", "b,2\n");
    run.wait_for_log("PostgreSQL at");
    postgres.resume();
    run.wait_until("both rows", |_| postgres.rows("SELECT * FROM t ORDER BY k") == ["a|1", "b|2"]);
    run.terminate().success();
}

#[test]
fn the_kafka_example_keeps_its_table_up_to_date_through_a_kill() {
    let (kafka, postgres) = (Kafka::start(&["orders"]), Postgres::start());
    let read = |name: &str| fs::read_to_string(repository().join("examples/kafka-to-postgres").join(name)).unwrap();
    let scratch = Scratch::new(&read("job.toml"));
    let variables =
        [("KAFKA", kafka.servers.clone()), ("DATABASE_URL", postgres.url()), ("PGPASSWORD", PASSWORD.into())];
    let start = || Process::spawn(scratch.command("run", &[]).envs(variables.clone()));
    let table = || postgres.psql("SELECT minute::time, shop, orders, revenue FROM revenue ORDER BY 1, 2").stdout;

    let orders = read("orders.jsonl");
    let orders: Vec<_> = orders.split_inclusive('\n').collect();
    kafka.produce("orders", &orders[..3].concat(), &[]);
    let mut run = start();
    run.wait_until("the first totals", |_| !table().is_empty());
    kafka.produce("orders", &orders[3..6].concat(), &[]);
    run.kill();
    kafka.produce("orders", orders[6], &[]);

    let expected = "12:00:00|north|3|32.50\n12:00:00|south|1|7.25\n12:01:00|north|1|40.00\n12:01:00|south|2|15.75\n";
    let mut run = start();
    run.wait_until("the totals", |_| table() == expected);
    run.terminate().success();
    assert_eq!(table(), expected);
}
