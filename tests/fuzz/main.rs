//! The fuzz targets on seeded inputs. `fuzz/run` gives them to libFuzzer.

mod harness;

use std::fs;
use std::panic::catch_unwind;

use fastrand::Rng;

/// Checks `count` inputs, of which at least a tenth must reach the logic.
fn seeded(count: u64, check: fn(&[u8]) -> usize, input: impl Fn(&mut Rng) -> Vec<u8> + Sync) {
    let reaches = |seed: &u64| {
        let input = input(&mut Rng::with_seed(*seed));
        catch_unwind(|| check(&input)).unwrap_or_else(|_| panic!("seed {seed} fails")) > 0
    };
    let half = |first| (first..count).step_by(2).filter(reaches).count();
    let reached = std::thread::scope(|scope| {
        let odd = scope.spawn(|| half(1));
        half(0) + odd.join().unwrap()
    });
    assert!(reached as u64 > count / 10, "only {reached} inputs got past validation");
}

fn noise(longest: usize) -> impl Fn(&mut Rng) -> Vec<u8> {
    move |rng| (0..rng.usize(..longest)).map(|_| rng.u8(..)).collect()
}

#[test]
fn any_control_packet_is_refused_or_survives_encoding() {
    seeded(20_000, harness::wire::check, noise(80));
}

#[test]
fn any_datagram_or_note_leaves_a_mesh_sound() {
    seeded(3000, harness::mesh::check, noise(1000));
}

#[test]
fn any_message_of_discovery_is_refused_or_filtered() {
    seeded(20_000, harness::discovery::check, noise(80));
}

#[test]
fn any_frames_leave_sound_and_counted() {
    seeded(2000, harness::frames::check, noise(400));
}

#[test]
fn any_sequence_of_events_leaves_a_router_sound() {
    seeded(2000, harness::router::check, noise(4000));
}

#[test]
fn any_edit_of_an_example_file_works_or_gets_a_printable_error() {
    let find = |pattern| glob::glob(&format!("{}/{pattern}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let paths = find("configs/*.yml").chain(find("labs/*/*.yml"));
    let files: Vec<_> = paths.map(|path| fs::read(path.unwrap()).unwrap()).collect();
    seeded(3000, harness::files::check, |rng| {
        let mut file = rng.choice(&files).unwrap().clone();
        for _ in 0..rng.u8(1..4) {
            let (at, other) = (rng.usize(..file.len()), rng.choice(&files).unwrap());
            let piece = match rng.u8(..3) {
                0 => vec![rng.u8(..128)],
                1 => rng.choice(["0", "99999999999", "\"\\e\"", "[", "*a", "&a "]).unwrap().into(),
                _ => other[rng.usize(..other.len())..]
                    .iter()
                    .take(rng.usize(..40))
                    .copied()
                    .collect(),
            };
            file.splice(at..file.len().min(at + rng.usize(..4)), piece);
        }
        file
    });
}
