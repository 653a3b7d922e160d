//! Logs: one JSON object a line, on standard error.

#![forbid(unsafe_code)]

use serde_json::{Value, json};
use std::io::Write;
use std::sync::Mutex;
use std::time::{SystemTime, UNIX_EPOCH};

/// Strangers can cause warnings, and must not be able to fill a disk with them.
const MAX_WARNINGS_PER_SECOND: u32 = 20;

pub fn info(event: &str, fields: Value) {
    emit("info", event, fields);
}

pub fn warn(event: &str, fields: Value) {
    static SECOND_AND_COUNT: Mutex<(u64, u32)> = Mutex::new((0, 0));
    let second = now().as_secs();
    let mut window = crate::sync::lock(&SECOND_AND_COUNT);
    *window = (second, if window.0 == second { window.1.saturating_add(1) } else { 1 });
    if window.1 <= MAX_WARNINGS_PER_SECOND {
        drop(window);
        emit("warn", event, fields);
    }
}

fn now() -> std::time::Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

fn emit(level: &str, event: &str, fields: Value) {
    let time = now();
    let mut line = format!(
        r#"{{"time":{}.{:03},"level":"{level}","event":{}"#,
        time.as_secs(),
        time.subsec_millis(),
        json!(event)
    );
    for (name, value) in fields.as_object().into_iter().flatten() {
        line += &format!(",{}:{value}", json!(name));
    }
    // A closed log is no reason to lose pages.
    let _ = std::io::stderr().write_all((line + "}\n").as_bytes());
}
