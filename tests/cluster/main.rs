//! The manifest as it is shipped, on a real Kubernetes of two nodes.

#[path = "../support/mod.rs"]
mod support;

mod kubectl;

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use self::kubectl::{Job, LIMIT, Pod, in_cluster, kubectl};
use self::support::{CBTD, finish, wait_within};

const MANIFEST: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/kubernetes/cbtd.yaml");
/// Datagrams a second, in the streams that cross a rolling restart.
const RATE: u64 = 200;

fn listen<'a>(pod: &'a Pod, group: &str, limits: &str) -> Job<'a> {
    pod.spawn(&format!("cbtd recv {group}:5000 --json {limits}"), "joined")
}

fn stream<'a>(pod: &'a Pod, group: &str) -> Job<'a> {
    pod.spawn(&format!("cbtd send {group}:5000 --ttl 1 --rate {RATE} --duration 5m"), "sending")
}

/// Whether a pod hears a group that is being sent to.
fn hears(pod: &Pod, group: &str) -> bool {
    pod.run(&format!("cbtd recv {group}:5000 --count 1 --timeout 2s")).code == Some(0)
}

/// Runs the manual's commands while DNS is down. No router may be ready until it is up.
fn install() {
    kubectl("-n kube-system scale deployment/coredns --replicas 0");
    wait_within(LIMIT, "DNS is down", || kubectl("-n kube-system get pods -o name").is_empty());
    let (manual, folder) = (include_str!("../../docs/kubernetes.md"), tempfile::tempdir().unwrap());
    let commands = manual.split("```").find_map(|block| block.strip_prefix("sh\n")).unwrap();
    std::os::unix::fs::symlink(
        Path::new(MANIFEST).ancestors().nth(2).unwrap(),
        folder.path().join("examples"),
    )
    .unwrap();
    let script = format!("cbtd() {{ {CBTD} \"$@\"; }}\n{commands}");
    finish(Command::new("sh").args(["-ec", &script]).current_dir(&folder)).success();
    for router in ["n1", "n2"].map(Pod::router) {
        wait_within(LIMIT, "the router says why it does not work", || {
            router.run("cbtd health").stderr.contains("reaches none of its peers")
        });
        assert!(!router.is_ready());
    }
    kubectl("-n kube-system scale deployment/coredns --replicas 1");
    kubectl("-n cbtd rollout status daemonset/cbtd --timeout 120s");
}

/// `outsider` is on n1 and `member` on n2. What one sends, a pod beside the other must not hear.
fn assert_kept_out(outsider: &Pod, member: &Pod, witness: &Pod) {
    let streams = [stream(member, "239.1.0.1"), stream(outsider, "239.1.0.2")];
    assert!(hears(witness, "239.1.0.1"));
    assert!(!hears(outsider, "239.1.0.1") && !hears(member, "239.1.0.2"));
    let question = format!("239.1.0.2 --source {}", outsider.address());
    assert_eq!(
        Pod::router("n1").wait_for_finding(&question, "namespace_unlabelled")["is_fault"],
        true
    );
    streams.into_iter().for_each(|stream| _ = stream.interrupt().success());
}

/// Pods on n1 send from their first moment, and `member` must get all.
fn assert_first_packets_arrive(member: &Pod) {
    for (name, rest) in [("first", "exec pause"), ("second", "sleep 3")] {
        let listener = listen(member, "239.1.0.3", "--count 100 --timeout 60s");
        let script = format!("cbtd send 239.1.0.3:5000 --ttl 1 --rate 500 --count 100; {rest}");
        Pod::create("default", name, "n1", &script);
        assert_eq!(listener.finish().json()["senders"][0]["duplicates"], 0);
    }
    Pod { namespace: "default".into(), name: "second".into() }.wait_for("Succeeded");
}

fn assert_dds_works([one, other]: [&Pod; 2]) {
    let publisher = one.spawn("ddsperf -D 60 pub 100Hz size 1k", "started");
    let report = other.run("ddsperf -D 6 -Q minmatch:1 -Q samples:100 sub").success();
    assert!(report.contains("lost 0"), "{report}");
    publisher.interrupt();
}

/// Restarts both routers under a stream in each direction. At first the new pod may not read the
/// API, and so must leave the old one running.
fn assert_restart_is_short([one, other]: [&Pod; 2]) {
    let ways = [(one, other, "239.1.0.4"), (other, one, "239.1.0.5")];
    let streams = ways.map(|(from, _, group)| stream(from, group));
    let listeners = ways.map(|(_, to, group)| listen(to, group, "--timeout 5m"));
    assert!(ways.iter().all(|(_, to, group)| hears(to, group)));
    let old = ["n1", "n2"].map(|node| Pod::router(node).name);
    kubectl("delete clusterrolebinding cbtd");
    kubectl("-n cbtd rollout restart daemonset/cbtd");
    wait_within(LIMIT, "a new pod is refused by the API", || {
        let mut new =
            ["n1", "n2"].into_iter().flat_map(|node| Pod::routers(node).into_iter().skip(1));
        new.any(|pod| pod.run("cbtd health").stderr.contains("may not list") && !pod.is_ready())
    });
    kubectl(&format!("apply -f {MANIFEST}"));
    kubectl("-n cbtd rollout status daemonset/cbtd --timeout 120s");
    for node in ["n1", "n2"] {
        wait_within(LIMIT, "the old pod is gone", || Pod::routers(node).len() == 1);
        let router = Pod::router(node);
        assert!(!old.contains(&router.name) && router.log().contains("taking over"));
        assert_eq!(router.status()["containerStatuses"][0]["restartCount"], 0);
    }
    // Beyond the time for which memberships are resumed.
    std::thread::sleep(Duration::from_secs(12));
    assert!(ways.iter().all(|(_, to, group)| hears(to, group)));
    for listener in listeners {
        let report = listener.interrupt().json()["senders"][0].take();
        let lost = report["lost"].as_u64().unwrap();
        println!("the rolling restart has lost {} ms", lost * 1000 / RATE);
        assert!(lost < RATE / 2 && report["duplicates"] == 0, "{report}");
    }
    streams.into_iter().for_each(|stream| _ = stream.interrupt().success());
}

/// `check_sharing` gets a pod of an unlabelled namespace and one of a labelled, both on n1, and one on n2.
fn run(check_sharing: impl FnOnce([&Pod; 3])) {
    install();
    kubectl("create namespace other");
    let outsider = Pod::start("other", "outsider", "n1");
    let [member, witness] = ["member", "witness"].map(|name| Pod::start("default", name, "n2"));
    assert_kept_out(&outsider, &member, &witness);

    let sending = stream(&member, "239.1.0.6");
    kubectl("label namespace other cbtd/multicast=enabled");
    wait_within(LIMIT, "the label lets the pod in", || hears(&outsider, "239.1.0.6"));
    kubectl("label namespace other cbtd/multicast-");
    wait_within(LIMIT, "it is out again", || !hears(&outsider, "239.1.0.6"));
    sending.interrupt().success();

    assert_first_packets_arrive(&member);
    let first = Pod { namespace: "default".into(), name: "first".into() };
    first.wait_for("Running");
    assert!(!Pod::router("n1").log().contains("pod_not_found"));
    check_sharing([&outsider, &first, &member]);
    assert_dds_works([&first, &member]);
    assert_restart_is_short([&first, &member]);

    let (router, _listener) = (Pod::router("n2"), listen(&member, "239.1.0.7", "--timeout 20s"));
    let is_fault = |finding: &Value| finding["is_fault"] == true;
    wait_within(LIMIT, "no fault is found", || !router.findings("239.1.0.7").iter().any(is_fault));
    finish(Command::new("ip").args("-n n2 route flush root 10.244.2.0/24".split(' '))).success();
    assert!(is_fault(&router.wait_for_finding("239.1.0.7", "pod_not_found")));
    router.run("cbtd health").assert_failure(1, "no bridge or veth");

    let misnamed = r#"[{"op":"replace","path":"/spec/template/spec/containers/0/args/2","value":"--kubernetes=NODE"}]"#;
    kubectl(&format!("-n cbtd patch daemonset cbtd --type json -p {misnamed}"));
    wait_within(LIMIT, "a new pod says that its node's name is wrong", || {
        let mut pods = ["n1", "n2"].into_iter().flat_map(Pod::routers);
        pods.any(|pod| pod.run("cbtd health").stderr.contains(r#"no pod on a node named "NODE""#))
    });
}

#[test]
#[ignore = "starts a Kubernetes cluster"]
fn pods_on_a_bridge() {
    in_cluster("bridge", || {
        run(|_| {
            let finding = Pod::router("n1").wait_for_finding("239.1.0.1", "shared_bridge");
            assert!(finding["cause"].as_str().unwrap().contains("other/outsider"), "{finding}");
        })
    });
}

#[test]
#[ignore = "starts a Kubernetes cluster"]
fn pods_on_veths_of_their_own() {
    in_cluster("ptp", || {
        run(|[outsider, neighbor, member]| {
            assert_kept_out(outsider, member, neighbor);
            // Its first packets wait beside those of a pod that is served, and must then go nowhere.
            let listener = listen(member, "239.1.0.8", "--timeout 2m");
            let script = "cbtd send 239.1.0.8:5000 --rate 500 --count 100; exec pause";
            let pods =
                ["other", "default"].map(|namespace| Pod::create(namespace, "twin", "n1", script));
            pods.iter().for_each(|pod| pod.wait_for("Running"));
            std::thread::sleep(Duration::from_secs(3));
            let report = listener.interrupt().json();
            assert!(
                report["received"] == 100 && report["senders"][0]["source"] == pods[1].address(),
                "{report}"
            );
        })
    });
}
