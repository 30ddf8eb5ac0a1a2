//! `cbtd run`: builds a configuration from a file or from options, and runs the router.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::config::{Border, Config, Mesh, Metrics, Pattern, Relayed, Seed, parse_socket_address};
use crate::daemon::{self, Options, log};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).multiple(true))]
pub struct Args {
    /// The configuration file; SIGHUP reads it again
    #[arg(short, long, value_name = "FILE", group = "what", conflicts_with_all = ["interface", "peer", "key_file", "plaintext", "over", "port", "upstream", "relay", "name", "metrics"])]
    config: Option<PathBuf>,
    /// Route on this interface, or those that match this glob, with every default; repeat it
    #[arg(short, long, value_name = "NAME", group = "what")]
    interface: Vec<Pattern>,
    /// Be a home gateway: fetch groups from this interface, and send nothing out there
    #[arg(long, value_name = "NAME", requires = "interface", value_parser = Pattern::parse_name)]
    upstream: Option<String>,
    /// Join the mesh that this router is in, and serve this machine's programs; repeat it
    #[arg(long, value_name = "HOST[:PORT]", group = "what")]
    peer: Vec<Seed>,
    /// The mesh's key, from `cbtd keygen`; SIGHUP reads it again
    #[arg(long, value_name = "FILE", group = "what")]
    key_file: Option<PathBuf>,
    /// Do without a key: anybody who reaches the port may join, send and listen
    #[arg(long, group = "what", conflicts_with = "key_file")]
    plaintext: bool,
    /// Run the mesh inside the VPN that has this device, such as tailscale0; it needs no key
    #[arg(long, value_name = "DEVICE", group = "what", value_parser = Pattern::parse_name)]
    over: Option<String>,
    /// The mesh's UDP port, here and at each peer that names none [default: 2189]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// This machine's name in the mesh [default: its host name]
    #[arg(long)]
    name: Option<String>,
    /// Relay mdns, ssdp, wsd, llmnr, a group or broadcast:PORT on every interface; repeat it
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    relay: Vec<Relayed<IpAddr>>,
    /// Serve Prometheus's /metrics, and /healthz, on this address, such as 127.0.0.1:9707
    #[arg(long, value_name = "ADDRESS", value_parser = parse_socket_address)]
    metrics: Option<SocketAddr>,
    /// Listen for commands here, whatever the file says
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Replace the router that runs here, once this one is ready. PATH is a socket that both are
    /// given, if they do not share their control socket
    #[arg(long, value_name = "PATH", num_args = 0..=1)]
    take_over: Option<Option<PathBuf>>,
    /// Serve this Kubernetes node's pods, in the namespaces labelled cbtd/multicast=enabled
    #[arg(long, value_name = "NODE", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    kubernetes: Option<String>,
    /// Route IPv6 as well, like `ipv6: true` in the file
    #[arg(long)]
    ipv6: bool,
    #[command(flatten)]
    log: log::Settings,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let signals = daemon::take_signals()?;
    let relay = Relayed::from_iter(args.relay);
    let mut config = match &args.config {
        Some(file) => Config::load(file)?,
        None if args.key_file.is_some() || args.plaintext || args.over.is_some() => {
            let Args { peer: peers, key_file, plaintext, over, name, .. } = args;
            let mut mesh = Mesh {
                peers,
                key_file,
                plaintext,
                over,
                name,
                relay: relay.clone(),
                ..Mesh::default()
            };
            mesh.port = args.port.unwrap_or(mesh.port);
            Config::for_mesh(mesh, args.interface)
        }
        None if !args.peer.is_empty() || args.port.is_some() || args.name.is_some() => {
            let complaint = "a mesh needs --key-file FILE, with a key from `cbtd keygen`, or else --over DEVICE or --plaintext\n";
            clap::Error::raw(clap::error::ErrorKind::MissingRequiredArgument, complaint).exit()
        }
        None => Config::for_interfaces(args.interface),
    };
    if args.config.is_none() {
        config.interfaces.iter_mut().for_each(|interface| interface.relay = relay.clone());
        config.metrics = args.metrics.map(|listen| Metrics { listen, flows: 0 });
    }
    config.border.extend(args.upstream.map(Border::inward));
    let Args { config: file, socket, ipv6, take_over, kubernetes: node, log, .. } = args;
    daemon::run(config, Options { file, socket, ipv6, take_over, node }, log, &signals)?;
    Ok(ExitCode::SUCCESS)
}
