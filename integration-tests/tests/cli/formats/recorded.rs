//! Holds a cluster to the answers that a release gave, and the tokens that it made.

use serde_json::Value;

use super::fixture;
use crate::Dev;

/// The file has commands that change nothing, each with its answer in JSON on the next line.
pub fn gives_the_answers(dev: &Dev, file: &str) {
    let text = std::fs::read_to_string(fixture(file)).unwrap();
    let lines = Vec::from_iter(text.lines());
    assert!(!lines.is_empty());
    for pair in lines.chunks(2) {
        let found = dev.sh(&format!("{} --json", pair[0])).json();
        assert_has(&found, &serde_json::from_str(pair[1]).unwrap(), &format!("{}: ", pair[0]));
    }
}

/// They must be equal, but for keys that have been added since.
fn assert_has(found: &Value, recorded: &Value, path: &str) {
    match (found, recorded) {
        (Value::Object(found), Value::Object(recorded)) => {
            for (key, recorded) in recorded {
                let found = found.get(key).unwrap_or_else(|| panic!("{path}.{key} is gone"));
                assert_has(found, recorded, &format!("{path}.{key}"));
            }
        }
        (Value::Array(found), Value::Array(recorded)) if found.len() == recorded.len() => {
            for (at, (found, recorded)) in found.iter().zip(recorded).enumerate() {
                assert_has(found, recorded, &format!("{path}[{at}]"));
            }
        }
        _ => assert_eq!(found, recorded, "{path}"),
    }
}

/// A file that has a name and a token on each line.
pub struct Tokens(pub &'static str);

impl Tokens {
    pub fn get(&self, name: &str) -> String {
        let text = std::fs::read_to_string(fixture(self.0)).unwrap();
        let token = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        token.unwrap_or_else(|| panic!("{} has no token {name}", self.0)).into()
    }

    /// Reports an event, which must have this outcome and bill so many micros.
    #[track_caller]
    pub fn assert_event(&self, dev: &Dev, kind: &str, name: &str, outcome: &str, billed: i64) {
        let results = dev.sh(&format!("allot event {kind} {} --json", self.get(name))).json();
        let found = (results[0]["outcome"].as_str(), results[0]["billed_micros"].as_i64());
        assert_eq!(found, (Some(outcome), Some(billed)), "{kind} of {name}");
    }

    /// Repeats a request that has an id, which must get the token that it got before.
    #[track_caller]
    pub fn assert_retry(&self, dev: &Dev, arguments: &str, name: &str) {
        let answer = dev.sh(&format!("allot allocate {arguments} --json")).json();
        assert_eq!(answer["placements"][0]["token"], self.get(name));
    }
}
