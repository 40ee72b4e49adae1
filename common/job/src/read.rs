//! From TOML to a [`Job`]: which keys there are, and what each holds.

use std::path::Path;

use tidewheel_error::{Error, Result};
use toml::de::DeTable;

use crate::document::Document;
use crate::table::{Item, Reader, Table};
use crate::{
    BatchWindowSpec, ConnectorSpec, Deduplication, Extent, Job, OutputMode, QuerySpec, SinkSpec, SourceSpec, TableSpec,
    Trigger, ViewSpec, WatermarkSpec, parse_duration, suggestion,
};

const DISTINCT: &str = "drop_duplicates";
const DISTINCT_WITHIN: &str = "drop_duplicates_within_watermark";

pub(crate) fn job(document: Document, path: &Path, environment: &dyn Fn(&str) -> Option<String>) -> Result<Job> {
    let reader = Reader { document: &document, environment, secrets: Default::default() };
    let job = contents(&reader, path);
    let secrets = reader.secrets.into_inner();
    let job = job.map_err(|error| Error::refused(secrets.redact(&error.to_string())))?;
    let job = Job { secrets, document: Some(document), ..job };
    job.validate().map_err(|error| job.redact_error(error))?;
    Ok(job)
}

fn contents(reader: &Reader<'_>, path: &Path) -> Result<Job> {
    let root = DeTable::parse(&reader.document.text).map_err(|error| syntax_error(reader.document, &error))?;
    let keys = ["name", "checkpoint", "conf", "sources", "tables", "views", "queries"];
    let root = Table::new(reader.items(root.get_ref()), reader.document.place(0), "the job", &keys)?;
    let path = std::path::absolute(path).map_err(|error| Error::refused(error).at(path.display()))?;
    let stem = || path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    Ok(Job {
        name: root.optional("name", filled)?.unwrap_or_else(stem),
        checkpoint: root.optional("checkpoint", filled)?,
        base: path.parent().unwrap_or(&path).to_owned(),
        conf: root.optional("conf", Item::options)?.unwrap_or_default(),
        sources: named(&root, "sources")?.into_iter().map(source).collect::<Result<_>>()?,
        tables: named(&root, "tables")?.into_iter().map(table).collect::<Result<_>>()?,
        views: root.each("views", view)?,
        queries: root.each("queries", query)?,
        ..Job::default()
    })
}

fn syntax_error(document: &Document, error: &toml::de::Error) -> Error {
    let offset = document.text.floor_char_boundary(error.span().map_or(0, |span| span.start));
    let (before, after) = document.text.split_at(offset);
    let hint = if after.starts_with("${") || before.ends_with('$') || before.ends_with("${") {
        "; a variable goes inside quotes, as in \"${NAME}\""
    } else if after.starts_with(['“', '”', '‘', '’']) {
        "; use straight quotes"
    } else if after.starts_with('\u{a0}') {
        "; this is a no-break space, so type a plain one"
    } else if before.rsplit('\n').next().is_some_and(|line| line.starts_with("```")) {
        "; remove the Markdown fences"
    } else if before.ends_with('\\') {
        "; write a backslash twice, or put the text between ''' and '''"
    } else {
        ""
    };
    document.place(offset).error(format_args!("this is not valid TOML: {}{hint}", error.message().trim_end()))
}

fn named<'a>(root: &Table<'a>, key: &str) -> Result<Vec<Item<'a>>> {
    let Some(item) = root.get(key) else { return Ok(Vec::new()) };
    let children = item.children().filter(|children| children.iter().all(|child| child.children().is_some()));
    children.ok_or_else(|| item.must_be(format_args!("named tables: start each with [{key}.NAME]")))
}

fn filled(item: Item<'_>) -> Result<String> {
    Some(item.string()?).filter(|text| !text.trim().is_empty()).ok_or_else(|| item.must_be("filled in"))
}

fn source(item: Item<'_>) -> Result<SourceSpec> {
    let keys = ["format", "path", "schema", "options", "watermark", DISTINCT, DISTINCT_WITHIN];
    let table = item.table("a source", &keys)?;
    Ok(SourceSpec {
        name: item.key.to_owned(),
        connector: connector(&table)?,
        watermark: table.optional("watermark", watermark)?,
        deduplication: deduplication(&table)?,
    })
}

fn table(item: Item<'_>) -> Result<TableSpec> {
    let table = item.table("a table", &["format", "path", "schema", "options", "refresh"])?;
    let refresh = table.optional("refresh", Item::duration)?;
    Ok(TableSpec { name: item.key.to_owned(), connector: connector(&table)?, refresh })
}

fn view(item: Item<'_>) -> Result<ViewSpec> {
    let keys = ["name", "sql", "watermark", DISTINCT, DISTINCT_WITHIN, "per_batch", "batch_window", "keyed"];
    let table = item.table("a view", &keys)?;
    Ok(ViewSpec {
        name: filled(table.require("name")?)?,
        sql: table.require("sql")?.sql()?,
        per_batch: table.optional("per_batch", Item::boolean)?.unwrap_or(false),
        keyed: table.optional("keyed", crate::keyed::read)?,
        watermark: table.optional("watermark", watermark)?,
        deduplication: deduplication(&table)?,
        batch_window: table.optional("batch_window", batch_window)?,
        place: table.require("name")?.place(),
    })
}

fn query(item: Item<'_>) -> Result<QuerySpec> {
    let keys = ["name", "sql", "output_mode", "trigger", "sink", "sinks", "per_batch", "bad_rows", "late_rows"];
    let table = item.table("a query", &keys)?;
    let sinks = match (table.get("sink"), table.get("sinks")) {
        (Some(_), Some(second)) => return Err(second.key_place().error("give `sink` or `sinks`, not both")),
        (None, Some(sinks)) => sinks,
        _ => table.require("sink")?,
    };
    let side_sink = |item: Item<'_>| connector(&item.table("a sink", &["format", "path", "partition_by", "options"])?);
    Ok(QuerySpec {
        name: filled(table.require("name")?)?,
        sql: table.require("sql")?.sql()?,
        per_batch: table.optional("per_batch", Item::boolean)?.unwrap_or(false),
        output_mode: table.optional("output_mode", output_mode)?.unwrap_or_default(),
        trigger: table.optional("trigger", trigger)?.unwrap_or_default(),
        sinks: sinks.elements().unwrap_or_else(|| vec![sinks]).into_iter().map(sink).collect::<Result<_>>()?,
        bad_rows: table.optional("bad_rows", side_sink)?,
        late_rows: table.optional("late_rows", side_sink)?,
        place: table.require("name")?.place(),
    })
}

fn sink(item: Item<'_>) -> Result<SinkSpec> {
    let table = item.table("a sink", &["format", "path", "partition_by", "options", "name"])?;
    Ok(SinkSpec { name: table.optional("name", filled)?, connector: connector(&table)? })
}

fn connector(table: &Table<'_>) -> Result<ConnectorSpec> {
    let mut options = table.optional("options", Item::options)?.unwrap_or_default();
    options.place = table.get("options").map_or_else(|| table.place.clone(), Item::key_place);
    let path = table.optional("path", filled)?;
    if path.is_some() && options.get("path").is_some() {
        return Err(options.error("path", "`path` is given both as a key and as an option; keep one"));
    }
    Ok(ConnectorSpec {
        format: filled(table.require("format")?)?.trim().to_lowercase(),
        path: path.or(options.remove("path")),
        schema: table.optional("schema", filled)?,
        schema_is_pinned: false,
        partition_by: table.optional("partition_by", Item::strings)?.unwrap_or_default(),
        options,
        place: table.place.clone(),
        key_places: table.items.iter().map(|item| (item.key.to_owned(), item.place())).collect(),
    })
}

fn watermark(item: Item<'_>) -> Result<WatermarkSpec> {
    let table = item.table("a watermark", &["column", "delay", "max_future", "idle_timeout"])?;
    Ok(WatermarkSpec {
        column: filled(table.require("column")?)?,
        delay: table.require("delay")?.duration()?,
        max_future: table.optional("max_future", Item::duration)?,
        idle_timeout: table.optional("idle_timeout", Item::duration)?,
        place: table.require("column")?.place(),
    })
}

fn deduplication(table: &Table<'_>) -> Result<Option<Deduplication>> {
    let item = match (table.get(DISTINCT), table.get(DISTINCT_WITHIN)) {
        (Some(_), Some(second)) => {
            return Err(second.key_place().error(format_args!("give `{DISTINCT}` or `{DISTINCT_WITHIN}`, not both")));
        }
        (Some(item), None) | (None, Some(item)) => item,
        (None, None) => return Ok(None),
    };
    let within_watermark = item.key == DISTINCT_WITHIN;
    Ok(Some(Deduplication { columns: item.strings()?, within_watermark, place: item.place() }))
}

fn batch_window(item: Item<'_>) -> Result<BatchWindowSpec> {
    let extent = |item: Item<'_>| {
        let text = item.scalar()?;
        let extent = text.parse().ok().map(Extent::Batches).or_else(|| parse_duration(&text).map(Extent::Time));
        extent.ok_or_else(|| item.must_be("a number of batches, or a length of time such as \"30 seconds\""))
    };
    let table = item.table("a batch window", &["length", "slide"])?;
    Ok(BatchWindowSpec {
        length: extent(table.require("length")?)?,
        slide: table.optional("slide", extent)?.unwrap_or(Extent::Batches(1)),
        place: table.place,
    })
}

fn output_mode(item: Item<'_>) -> Result<OutputMode> {
    match item.string()?.trim().to_lowercase().as_str() {
        "append" => Ok(OutputMode::Append),
        "update" => Ok(OutputMode::Update),
        "complete" => Ok(OutputMode::Complete),
        other => {
            let hint = suggestion(other, ["append", "update", "complete"]);
            Err(item.place().error(format_args!("unknown output_mode `{other}`{hint}")))
        }
    }
}

fn trigger(item: Item<'_>) -> Result<Trigger> {
    let text = item.scalar()?.trim().to_lowercase();
    match (text.as_str(), parse_duration(&text)) {
        ("available_now" | "availablenow", _) => Ok(Trigger::AvailableNow),
        ("once", _) => Ok(Trigger::Once),
        (_, Some(interval)) if interval.as_millis() == 0 => Ok(Trigger::Default),
        (_, Some(interval)) => Ok(Trigger::Interval(interval)),
        (_, None) => Err(item.must_be("an interval such as \"5 seconds\", \"available_now\" or \"once\"")),
    }
}
