//! Compares JSON with what was released, allowing for new fields.

use serde_json::{Value, json};

/// Stands for any number.
pub const NUMBER: &str = "<number>";
/// Stands for true or false.
pub const FLAG: &str = "<flag>";
/// Stands for any string.
pub const TEXT: &str = "<text>";

/// Whether `actual` has every field of `released`, and a match for each item of its arrays.
pub fn holds(actual: &Value, released: &Value) -> bool {
    match (actual, released) {
        (Value::Object(actual), Value::Object(released)) => {
            released.iter().all(|(key, old)| actual.get(key).is_some_and(|new| holds(new, old)))
        }
        (Value::Array(actual), Value::Array(released)) => {
            released.iter().all(|old| actual.iter().any(|new| holds(new, old)))
        }
        _ if released == NUMBER => actual.is_number(),
        _ if released == FLAG => actual.is_boolean(),
        _ if released == TEXT => actual.is_string(),
        _ => actual == released,
    }
}

/// Fails unless [`holds`].
#[track_caller]
pub fn assert_holds(actual: &Value, released: Value) {
    assert!(holds(actual, &released), "{actual:#}\nlacks some of\n{released:#}");
}

/// Text with one JSON value a line, as an array.
pub fn lines(text: &str) -> Value {
    text.lines().map(|line| serde_json::from_str::<Value>(line).expect(line)).collect()
}

#[test]
fn only_additions_pass_the_comparison() {
    let released = json!([{"a": NUMBER, "b": null}]);
    assert!(holds(&json!([{}, {"a": 1, "b": null, "c": 2}]), &released));
    for changed in [json!([]), json!([{"a": 1}]), json!([{"a": "1", "b": null}])] {
        assert!(!holds(&changed, &released), "{changed}");
    }
}
