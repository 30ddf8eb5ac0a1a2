//! Programs that we did not write.

use std::process::Stdio;
use std::time::Duration;

use crate::support::{Cloud, Router, finish, sandbox, sandbox_for};

#[test]
#[ignore = "needs ddsperf"]
fn cyclone_dds_finds_its_peer_and_loses_no_sample() {
    sandbox(|net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let exchange = || {
            let mut publisher = a
                .command("ddsperf")
                .args("-D 30 pub 100Hz size 1k".split(' '))
                .stdout(Stdio::null())
                .spawn()
                .expect("ddsperf is installed");
            let outcome = finish(
                b.command("ddsperf").args("-D 6 -Q minmatch:1 -Q samples:100 sub".split(' ')),
            );
            publisher.kill().and(publisher.wait()).unwrap();
            outcome
        };
        assert_ne!(exchange().code, Some(0), "it works without a mesh");
        let routers = [&a, &b].map(|node| cloud.join(node, ""));
        Router::wait_for_mesh(&routers, 1);
        assert!(exchange().success().contains("lost 0"));
    });
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_decodes_a_stream_from_another_machine() {
    sandbox_for(Duration::from_secs(120), |net| {
        let cloud = Cloud::new(net);
        let [a, b] = cloud.machines();
        let routers = [&a, &b].map(|node| cloud.join(node, ""));
        Router::wait_for_mesh(&routers, 1);
        let send = "-nostdin -v error -re -f lavfi -i testsrc=d=60 -c:v mpeg2video -g 5 -f mpegts udp://239.1.1.1:5000?ttl=1";
        let mut camera =
            a.command("ffmpeg").args(send.split(' ')).spawn().expect("ffmpeg is installed");
        let watch = "-nostdin -v error -analyzeduration 1M -i udp://239.1.1.1:5000?timeout=20000000 -frames:v 50 -f framecrc -";
        let frames = finish(b.command("ffmpeg").args(watch.split(' '))).success();
        camera.kill().and(camera.wait()).unwrap();
        assert_eq!(frames.lines().filter(|line| line.starts_with("0,")).count(), 50);
    });
}

#[test]
#[ignore = "needs kubernetes-validate"]
fn the_manifest_fits_the_schema_of_kubernetes() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/kubernetes/cbtd.yaml");
    let validate = |file: &std::path::Path| {
        finish(std::process::Command::new("kubernetes-validate").arg("--strict").arg(file))
    };
    let said = validate(file.as_ref()).success();
    assert!(said.contains("daemonset/cbtd") && said.contains("service/cbtd"), "{said}");
    let wrong = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    std::fs::write(
        &wrong,
        std::fs::read_to_string(file).unwrap().replace("hostNetwork", "hostNet"),
    )
    .unwrap();
    assert_ne!(validate(wrong.path()).code, Some(0));
}
