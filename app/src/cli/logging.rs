//! Logs on standard error, as text or as JSON, with the job's secrets taken out.

use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;

use serde_json::Value;
use tidewheel_error::Error;
use tidewheel_job::Secrets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{fmt, registry};

use super::args::{LogArgs, LogFormat};
use super::progress_bar;

static SECRETS: OnceLock<Secrets> = OnceLock::new();

/// Sends `tracing`'s events to standard error, unless the program has already sent them elsewhere.
pub(super) fn start(args: &LogArgs) {
    let format = args.format;
    let layer = fmt::layer().with_writer(move || Redactor(format)).log_internal_errors(false);
    let layer = match format {
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
        LogFormat::Text => {
            let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
            layer.with_target(false).with_ansi(colour).boxed()
        }
    };
    let _ = tracing::subscriber::set_global_default(registry().with(layer).with(args.level.clone()));
}

/// Keeps these out of all that is logged from now on, whoever logs it.
pub(super) fn hide(secrets: Secrets) {
    // A command loads one job, so this is set once.
    let _ = SECRETS.set(secrets);
}

/// Reports the error that ends the process, whatever the log level.
pub(super) fn final_error(error: &Error, format: LogFormat) {
    let line = match format {
        LogFormat::Text => format!("error: {error}\n"),
        LogFormat::Json => {
            let timestamp = tidewheel_driver::web::instant(chrono::Utc::now().timestamp_millis());
            format!(
                "{}\n",
                serde_json::json!({ "timestamp": timestamp, "level": "ERROR", "message": error.to_string() })
            )
        }
    };
    // There is nowhere left to report a failure of standard error itself.
    let _ = Redactor(format).write_all(line.as_bytes());
}

/// Takes one whole event in each write.
struct Redactor(LogFormat);

impl Write for Redactor {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(event);
        let text = match (SECRETS.get(), self.0) {
            (None, _) => text.into_owned(),
            (Some(secrets), LogFormat::Text) => secrets.redact(&text),
            // In JSON a secret may be escaped, so it is looked for in each decoded string.
            (Some(secrets), LogFormat::Json) => {
                let mut object = serde_json::from_str(&text)?;
                redact_strings(&mut object, secrets);
                format!("{object}\n")
            }
        };
        progress_bar::above(|| io::stderr().write_all(text.as_bytes()))?;
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Takes secrets out of every string in some JSON.
pub(super) fn redact_strings(value: &mut Value, secrets: &Secrets) {
    match value {
        Value::String(text) => *text = secrets.redact(text),
        Value::Array(items) => items.iter_mut().for_each(|item| redact_strings(item, secrets)),
        Value::Object(fields) => fields.values_mut().for_each(|field| redact_strings(field, secrets)),
        _ => {}
    }
}
