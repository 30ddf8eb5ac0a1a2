//! Real programs at both ends: one iperf 2 client, and eight servers that read their sockets.

use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::Duration;

use cbtd::bench::{LARGE, destination, median};

use crate::bed::Bed;
use crate::cases::Case;
use crate::peers::Peer;
use crate::scale::Facts;
use crate::support::{Net, finish};

const PAYLOAD: usize = *LARGE.end();
/// Datagrams a second that no forwarder has reached.
const BEYOND: f64 = 256_000.0;

/// A server that ends by itself, at the latest after 4 s.
fn server(bed: &Bed, host: usize) -> Child {
    let line = format!("4 iperf -s -u -B {}%eth0 -p 5002 -w 4M -P 1 -y C", destination(0).ip());
    let mut command = bed.receivers[host].command("timeout");
    command.args(line.split(' ')).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
}

/// Asks for `rate` datagrams in one second. Returns the rate that the slowest server saw, unless
/// any server reports a datagram as lost or out of order.
fn trial(bed: &Bed, rate: f64) -> Option<f64> {
    let servers: Vec<_> = (0..bed.receivers.len()).map(|host| server(bed, host)).collect();
    sleep(Duration::from_millis(200));
    let (group, rate) = (*destination(0).ip(), rate as u64);
    let line = format!("-c {group} -u -p 5002 -T 32 -t 1 -l {PAYLOAD} -b {rate}pps");
    finish(bed.sender.command("iperf").args(line.split(' '))).success();
    let report = |server: Child| {
        let text = String::from_utf8(server.wait_with_output().unwrap().stdout).unwrap();
        let fields: Vec<_> = text.lines().next()?.split(',').collect();
        let [bits, lost, disordered] = [8, 10, 13].map(|at| fields[at].parse::<f64>().unwrap());
        (lost == 0.0 && disordered == 0.0).then_some(bits / 8.0 / PAYLOAD as f64)
    };
    let rates: Vec<_> = servers.into_iter().map(report).collect();
    rates.into_iter().try_fold(f64::INFINITY, |least, rate| Some(least.min(rate?)))
}

/// Bisects for each forwarder in turns, three times over.
pub fn lossless(net: &Net) -> Facts {
    let case = Case { is_feed: true, ..Case::plain().with_sizes(LARGE) };
    let beds = [Peer::Cbtd, Peer::Bridge].map(|peer| Bed::new(net, &case, peer));
    // A server connects its socket to the client, and so needs a route to it.
    for host in beds.iter().flat_map(|bed| &bed.receivers) {
        host.ip("route replace default dev eth0");
    }
    let search = || {
        let mut states = [(0.0, BEYOND, 0.0_f64); 2];
        for _ in 0..6 {
            for (bed, (good, bad, best)) in beds.iter().zip(&mut states) {
                let asked = (*good + *bad) / 2.0;
                match trial(bed, asked) {
                    Some(rate) => (*good, *best) = (asked, best.max(rate)),
                    None => *bad = asked,
                }
            }
        }
        assert!(states.iter().all(|(_, _, best)| *best > 0.0), "no rate is without loss");
        states.map(|(_, _, best)| best * case.fan_out as f64 / 1e6)
    };
    let rounds = [(); 3].map(|()| search());
    let [ours, bridge] = [0, 1].map(|peer| median(rounds.iter().map(|round| round[peer])));
    vec![
        ("the highest rate that loses nothing through cbtd", ours, "M copies/s"),
        ("the same through the bridge", bridge, "M copies/s"),
        ("cbtd over the bridge", median(rounds.iter().map(|round| round[0] / round[1])), "times"),
    ]
}
