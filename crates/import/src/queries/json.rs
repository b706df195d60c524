//! JSON Lines, as the rows of a table whose header is the keys of the first lines.

use serde_json::{Map, Value};

use super::columns::Columns;
use super::context::NAMES;
use super::detect::no_such_column;
use crate::LogOptions;
use crate::cell::key;
use crate::error::Error;
use crate::source::{Line, Lines, Row, trimmed};

/// How many lines the keys are taken from. A log of events may begin with others than searches.
const SAMPLE_LINES: usize = 200;
const MOST_KEYS: usize = 256;

pub(super) struct JsonLines {
    pub lines: Box<Lines>,
    /// For each column, the keys that lead to it.
    paths: Vec<Vec<String>>,
}

fn object(line: &Line) -> Option<Map<String, Value>> {
    serde_json::from_str(trimmed(line.1.as_ref().ok()?)).ok()
}

impl JsonLines {
    pub fn begins(start: &[Line]) -> bool {
        // The first line may have been cut off.
        start.iter().take(2).any(|line| object(line).is_some())
    }

    pub fn open(mut lines: Box<Lines>, options: &LogOptions) -> Result<(Self, Columns), Error> {
        let mut paths = Vec::new();
        lines
            .peek(SAMPLE_LINES)
            .iter()
            .filter_map(object)
            .for_each(|it| add_paths(&it, &[], &mut paths));
        paths.sort_by_key(Vec::len);
        // A nested key goes by its own name, unless a flag gives its whole path, such as `params.q`.
        let flags =
            [&options.query_column, &options.time_column].map(|flag| flag.as_deref().map(key));
        let name = |path: &Vec<String>| match path.join(".") {
            whole if flags.contains(&Some(key(&whole))) => whole,
            _ => path[path.len() - 1].clone(),
        };
        let header = Row::of(0, paths.iter().map(name));
        let columns = Columns::of(&header, options).ok_or_else(|| match &options.query_column {
            Some(flag) => no_such_column(&lines.file, flag),
            None => lines.file.error(
                "the JSON has no key such as query; pass --query-column with the key's name",
            ),
        })?;
        let columns = columns.checked(options, &lines.file)?;
        Ok((Self { lines, paths }, columns))
    }
}

fn add_paths(object: &Map<String, Value>, above: &[String], paths: &mut Vec<Vec<String>>) {
    for (name, value) in object {
        let path = [above, std::slice::from_ref(name)].concat();
        let is_context = above.is_empty() && NAMES.contains(&&*key(name));
        match value {
            Value::Array(_) | Value::Bool(_) if !is_context => {}
            Value::Object(inner) => add_paths(inner, &path, paths),
            Value::Null => {}
            _ if paths.len() < MOST_KEYS && !paths.contains(&path) => paths.push(path),
            _ => {}
        }
    }
}

impl Iterator for JsonLines {
    type Item = Result<Row, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let (line, text) = self.lines.next()?;
        Some(text.and_then(|text| {
            if trimmed(&text).is_empty() {
                return Ok(Row::default());
            }
            let object: Value = serde_json::from_str(trimmed(&text)).map_err(|cause| {
                self.lines.file.at(line).error(format!(
                    "the line is not JSON, at column {}; correct or remove it",
                    cause.column()
                ))
            })?;
            let cell =
                |path: &Vec<String>| match path.iter().fold(&object, |value, name| &value[name]) {
                    Value::String(text) => text.clone(),
                    Value::Number(number) => number.to_string(),
                    Value::Null | Value::Object(_) => String::new(),
                    other => other.to_string(),
                };
            Ok(Row::of(line, self.paths.iter().map(cell)))
        }))
    }
}
