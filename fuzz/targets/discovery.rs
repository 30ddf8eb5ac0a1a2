#![no_main]

#[allow(dead_code)]
#[path = "../../tests/fuzz/harness/mod.rs"]
mod harness;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    harness::discovery::check(input);
});
