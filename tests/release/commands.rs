//! Commands, flags, the values that they take, and their defaults.

use crate::support::{finish, sandbox};

/// `a|b` stands for each in turn.
const ACCEPTED: &str = "
    run -c|--config f --socket s --log-format text|json --log-level error|warn|info
    run -i|--interface eth1 -i|--interface eth*
    check -c|--config f
    show groups|members|interfaces|neighbors|cores|counters|traffic|drops|msnip|border --json
    show cores 239.1.1.1 --socket s
    explain 239.1.1.1 --source 10.0.0.1 --interface eth1 --json --socket s
    top --interval 2s --once --socket s
    reload --socket s
    decode f|- --json
    send 239.1.1.1:5000 -n|--count 5 -d|--duration 1s -r|--rate 0.5
    send 239.1.1.1:5000 -r max -s|--size 100 --ttl 1 -i|--interface eth0 --msnip --json
    recv 239.1.1.1:5000 -n|--count 5 -t|--timeout|--duration 1s
    recv 239.1.1.1:5000 --source 10.0.0.1 --source 10.0.0.2 -i|--interface eth0 --json
    msnip -i|--interface eth0 watch 232.1.1.1 232.1.1.2
    msnip exec 232.1.1.1 --grace 1s -i|--interface eth0
    lab demo|exec
    lab run|up|down|logs f
    lab logs chain r1
    lab tree chain 239.1.1.1 --source 10.0.0.1 --format text|svg|dot
    sim --seeds 2 --seed 1 --routers 5 --groups 3
    sim --seed 1 --trace --lab f
    generate man folder
    generate completions bash|elvish|fish|powershell|zsh";

/// A command, and the parts of its help that give the order of its arguments and its defaults.
const HELP: [(&str, &[&str]); 11] = [
    ("run", &["[default: text]", "[default: info]"]),
    ("show", &["<TOPIC> [GROUP]", "[default: /run/cbtd/cbtd.sock]"]),
    ("explain", &["[default: /run/cbtd/cbtd.sock]"]),
    ("reload", &["[default: /run/cbtd/cbtd.sock]"]),
    ("top", &["[default: 1s]", "[default: /run/cbtd/cbtd.sock]"]),
    ("send", &["[default: 10]", "[default: 64]", "[default: 32]"]),
    ("msnip exec", &["<GROUP> -- <COMMAND>...", "[default: 2s]"]),
    ("lab exec", &["<LAB> <NODE> [COMMAND]...", "[default: sh]"]),
    ("lab logs", &["<LAB> [NODE]"]),
    ("lab tree", &["<LAB> <GROUP>", "[default: text]"]),
    ("sim", &["[default: 100, or 1 with --seed]"]),
];

fn spellings(pattern: &str) -> Vec<String> {
    pattern.split_whitespace().fold(vec![String::new()], |heads, word| {
        let longer = |head| word.split('|').map(move |one| format!("{head} {one}"));
        heads.iter().flat_map(longer).collect()
    })
}

#[test]
fn every_released_command_line_is_accepted() {
    sandbox(|net| {
        let node = net.node("h");
        // What comes before `--help` is checked, and nothing runs.
        let parse = |line: &str| finish(&mut node.cbtd(&format!("{line} --help")));
        for line in ACCEPTED.lines().flat_map(spellings) {
            let outcome = parse(&line);
            assert_eq!(outcome.code, Some(0), "cbtd{line}: {}", outcome.stderr);
        }
        for line in ["shows", "show group", "top --onc", "top --interval soon", "lab tree a b"] {
            parse(line).assert_failure(2, "error:");
        }
        for (command, parts) in HELP {
            let help = parse(command).success();
            assert!(parts.iter().all(|part| help.contains(part)), "not all of {parts:?}:\n{help}");
        }
        for flag in ["-V", "--version"] {
            assert!(finish(&mut node.cbtd(flag)).success().starts_with("cbtd "));
        }
    });
}
