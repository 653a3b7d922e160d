//! Writes `tracing` events to standard error, one JSON object a line.
//!
//! An event's message is its name. A field that is `None` shows as `null`, and one that displays as
//! JSON, such as a list, shows as that.

#![forbid(unsafe_code)]

use parking_lot::Mutex;
use serde_json::{Map, Value, json};
use std::io::Write;
use std::time::{SystemTime, UNIX_EPOCH};
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// Strangers can cause warnings, and must not be able to fill a disk with them.
const MAX_WARNINGS_PER_SECOND: u32 = 20;

pub fn start(level: LevelFilter) {
    let subscriber = tracing_subscriber::registry().with(level).with(JsonLines::default());
    // A program that embeds the server may have a subscriber of its own.
    let _ = tracing::subscriber::set_global_default(subscriber);
}

#[derive(Default)]
struct JsonLines {
    /// The current second, and the warnings in it.
    warnings: Mutex<(u64, u32)>,
}

impl JsonLines {
    fn may_warn(&self, second: u64) -> bool {
        let mut window = self.warnings.lock();
        *window = (second, if window.0 == second { window.1.saturating_add(1) } else { 1 });
        window.1 <= MAX_WARNINGS_PER_SECOND
    }
}

impl<S: Subscriber> Layer<S> for JsonLines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let level = *event.metadata().level();
        if level == Level::WARN && !self.may_warn(time.as_secs()) {
            return;
        }
        let mut fields = Fields(event.fields().map(|it| (it.name().into(), Value::Null)).collect());
        event.record(&mut fields);
        let mut line = format!(
            r#"{{"time":{}.{:03},"level":"{}","event":{}"#,
            time.as_secs(),
            time.subsec_millis(),
            level.as_str().to_ascii_lowercase(),
            fields.0.remove("message").unwrap_or_default()
        );
        for (name, value) in fields.0 {
            line += &format!(",{}:{value}", json!(name));
        }
        // A closed log is no reason to lose pages.
        let _ = std::io::stderr().write_all((line + "}\n").as_bytes());
    }
}

struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, text: &str) {
        self.0.insert(field.name().into(), text.into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn std::fmt::Debug) {
        let text = format!("{value:?}");
        self.0.insert(field.name().into(), text.parse().unwrap_or(Value::String(text)));
    }
}
