//! Programs that we did not write, across two regions.

use std::process::Stdio;
use std::time::Duration;

use crate::support::regions::{EAST, Regions, WEST};
use crate::support::{Router, finish, sandbox, sandbox_for, wait_until};

#[test]
#[ignore = "needs ddsperf"]
fn cyclone_dds_finds_its_peer_and_loses_no_sample() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let [a, b] = [(WEST, "a"), (EAST, "b")].map(|(at, name)| regions.machine(at, name));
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
        let routers = [&a, &b].map(|node| regions.join(node, ""));
        Router::wait_for_mesh(&routers, 1);
        assert!(exchange().success().contains("lost 0"));
    });
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_decodes_a_stream_from_another_machine_without_error_at_two_percent_loss() {
    sandbox_for(Duration::from_secs(120), |net| {
        let regions = Regions::new(net);
        let [a, b] = [(WEST, "a"), (EAST, "b")].map(|(at, name)| regions.machine(at, name));
        let routers = [&a, &b].map(|node| regions.join(node, ""));
        Router::wait_for_mesh(&routers, 1);
        regions.wan.set(crate::wan::wan(2.0, None));
        let watch = "-nostdin -v warning -analyzeduration 1M -i udp://239.1.1.1:5000?timeout=20000000 -frames:v 150 -f framecrc -";
        let send = "-nostdin -v error -re -f lavfi -i testsrc=d=60 -c:v mpeg2video -g 5 -q 2 -f mpegts udp://239.1.1.1:5000?ttl=1&pkt_size=1316";
        // The viewer comes first, since one that joins within a picture reports errors.
        let mut viewer = b.command("ffmpeg");
        let (outcome, mut camera) = std::thread::scope(|scope| {
            let viewing = scope.spawn(|| finish(viewer.args(watch.split(' '))));
            routers[1].wait_for_row("members", "group", "239.1.1.1", serde_json::json!({}));
            let is_joined =
                |row: serde_json::Value| row["state"] == "on-tree" || row["state"] == "core";
            wait_until("it has joined", || {
                routers[1].row("groups", "group", "239.1.1.1").is_some_and(is_joined)
            });
            let camera = a.command("ffmpeg").args(send.split(' ')).spawn();
            (viewing.join().unwrap(), camera.expect("ffmpeg is installed"))
        });
        camera.kill().and(camera.wait()).unwrap();
        assert_eq!(outcome.stderr, "");
        assert_eq!(outcome.success().lines().filter(|line| line.starts_with("0,")).count(), 150);
        assert!(routers[1].peers(&["direct"])[0]["repaired"].as_u64() > Some(0));
    });
}

#[test]
#[ignore = "needs uftp"]
fn uftp_gives_a_file_to_three_machines_of_another_region() {
    sandbox(|net| {
        let regions = Regions::new(net);
        let nodes = [(WEST, "a"), (EAST, "b"), (EAST, "c"), (EAST, "d")]
            .map(|(at, name)| regions.machine(at, name));
        let routers = nodes.each_ref().map(|node| regions.join(node, ""));
        Router::wait_for_mesh(&routers, 4);
        let (file, mut content) = (net.folder().join("image"), vec![0; 4 << 20]);
        fastrand::Rng::with_seed(1).fill(&mut content);
        std::fs::write(&file, &content).unwrap();
        let clients = Vec::from_iter(nodes[1..].iter().map(|node| {
            let folder = net.folder().join(&node.name);
            std::fs::create_dir(&folder).unwrap();
            let client =
                node.command("uftpd").args(["-d", "-D"]).arg(&folder).stderr(Stdio::null()).spawn();
            (client.expect("uftp is installed"), folder)
        }));
        for router in &routers[1..] {
            router.wait_for_row("members", "group", "230.4.4.1", serde_json::json!({}));
        }
        finish(nodes[0].command("uftp").args(["-R", "20000"]).arg(&file)).success();
        for (mut client, folder) in clients {
            client.kill().and(client.wait()).unwrap();
            assert!(std::fs::read(folder.join("image")).unwrap() == content);
        }
    });
}
