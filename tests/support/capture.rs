//! Frames as they are on a link: capturing them, and injecting our own.

use std::fs::File;
use std::io::IoSliceMut;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, SystemTime};

use nix::cmsg_space;
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessageOwned, LinkAddr, MsgFlags, bind, recvmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
use parking_lot::Mutex;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use socket2::{Domain, Protocol, Socket, Type};

use super::{Node, SILENCE, Sender, wait_until};

/// A capture keeps no more frames than this, and fails when read if there were more.
const MOST_FRAMES: usize = 100_000;
const LARGEST_FRAME: usize = 1 << 17;

static TAPS: Mutex<Vec<Weak<Mutex<Tap>>>> = Mutex::new(Vec::new());

/// Empties the socket of every capture. Receivers call it as they go: the capture's own thread
/// may be waiting for a CPU, and a socket with the usual limit holds under 200 frames.
pub(super) fn catch_up() {
    TAPS.lock().retain(|tap| tap.upgrade().map(|tap| tap.lock().read()).is_some());
}

/// One Ethernet frame. With offloads on, it may be a GSO frame or have an unfinished checksum.
#[derive(Clone, Debug)]
pub struct Frame {
    /// From the Ethernet header on.
    pub bytes: Vec<u8>,
    /// Whether the capturing node sent it.
    pub outgoing: bool,
    /// When it passed, by the kernel's clock.
    pub time: SystemTime,
}

impl Frame {
    /// The IPv4 packet inside, if there is one.
    pub fn ipv4(&self) -> Option<&[u8]> {
        (self.bytes.len() >= 34 && self.bytes[12..14] == [8, 0]).then(|| &self.bytes[14..])
    }

    /// The IP protocol number.
    pub fn protocol(&self) -> Option<u8> {
        self.ipv4().map(|packet| packet[9])
    }

    /// The IP source address.
    pub fn source(&self) -> Option<Ipv4Addr> {
        self.ipv4().map(|packet| Ipv4Addr::new(packet[12], packet[13], packet[14], packet[15]))
    }

    /// Whether it carries UDP, natively.
    pub fn is_udp(&self) -> bool {
        self.protocol() == Some(17)
    }

    /// Whether it is an IGMP message of this type.
    pub fn is_igmp(&self, kind: u8) -> bool {
        self.protocol() == Some(2) && self.payload().and_then(<[u8]>::first) == Some(&kind)
    }

    /// Whether it is a CBTv2 message of this type.
    pub fn is_cbt(&self, kind: u8) -> bool {
        self.protocol() == Some(7) && self.payload().and_then(<[u8]>::first) == Some(&(0x20 | kind))
    }

    /// What follows the IP header and its options.
    pub fn payload(&self) -> Option<&[u8]> {
        let packet = self.ipv4()?;
        let length = u16::from_be_bytes([packet[2], packet[3]]);
        packet.get(usize::from(packet[0] & 15) * 4..usize::from(length))
    }
}

impl Node {
    /// Starts to record every frame that enters or leaves `interface`.
    pub fn capture(&self, interface: &str) -> Capture {
        let socket = self.packet_socket(interface, libc::ETH_P_ALL as u16);
        socket.set_nonblocking(true).unwrap();
        socket.set_recv_buffer_size(8 << 20).unwrap();
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
        let index = self.run(|| nix::net::if_::if_nametoindex(interface)).unwrap() as usize;
        let tap = Tap { socket, index, frames: Vec::new(), buffer: vec![0; LARGEST_FRAME] };
        let tap = Arc::new(Mutex::new(tap));
        let weak = Arc::downgrade(&tap);
        TAPS.lock().push(Weak::clone(&weak));
        thread::spawn(move || {
            while let Some(tap) = weak.upgrade() {
                tap.lock().read();
                thread::sleep(Duration::from_millis(2));
            }
        });
        Capture(tap)
    }

    /// Sends a whole Ethernet frame out of `interface`, as it is.
    pub fn inject(&self, interface: &str, frame: &[u8]) {
        self.injector(interface).send(frame).expect("injecting a frame");
    }

    /// A socket whose `send` does what [`inject`](Self::inject) does, for many frames.
    pub fn injector(&self, interface: &str) -> Socket {
        self.packet_socket(interface, 0)
    }

    pub(super) fn packet_socket(&self, interface: &str, ethertype: u16) -> Socket {
        let protocol = Protocol::from(i32::from(ethertype.to_be()));
        let socket = self.run(|| Socket::new(Domain::PACKET, Type::RAW, Some(protocol))).unwrap();
        // A TUN device has no address to bind to. A capture then picks its frames by their index.
        match self.link_address(interface) {
            Some(address) => bind(socket.as_raw_fd(), &address).unwrap(),
            None => assert_ne!(ethertype, 0, "{interface} is no Ethernet interface"),
        }
        socket
    }
}

struct Tap {
    socket: Socket,
    index: usize,
    frames: Vec<Frame>,
    buffer: Vec<u8>,
}

impl Tap {
    fn read(&mut self) {
        while self.frames.len() < MOST_FRAMES {
            let (mut slices, mut space) =
                ([IoSliceMut::new(&mut self.buffer)], cmsg_space!(TimeSpec));
            let socket = self.socket.as_raw_fd();
            let message =
                match recvmsg::<LinkAddr>(socket, &mut slices, Some(&mut space), MsgFlags::empty())
                {
                    Ok(message) => message,
                    Err(Errno::EINTR | Errno::ENETDOWN) => continue,
                    Err(_) => return,
                };
            // Before it was bound, the socket heard every interface.
            let Some(from) = message.address.filter(|from| from.ifindex() == self.index) else {
                continue;
            };
            let Some(ControlMessageOwned::ScmTimestampns(time)) = message.cmsgs().unwrap().next()
            else {
                panic!("a frame without a timestamp");
            };
            let length = message.bytes;
            self.frames.push(Frame {
                bytes: self.buffer[..length].to_vec(),
                outgoing: from.pkttype() == libc::PACKET_OUTGOING,
                time: SystemTime::UNIX_EPOCH + Duration::from(time),
            });
        }
    }
}

/// A recording of one interface.
pub struct Capture(Arc<Mutex<Tap>>);

impl Capture {
    /// Every frame so far.
    pub fn frames(&self) -> Vec<Frame> {
        let mut tap = self.0.lock();
        tap.read();
        assert!(tap.frames.len() < MOST_FRAMES, "the capture is full");
        tap.frames.clone()
    }

    /// How many frames so far are `wanted`.
    pub fn count(&self, wanted: impl Fn(&Frame) -> bool) -> usize {
        self.frames().into_iter().filter(wanted).count()
    }

    /// Forgets the frames so far.
    pub fn clear(&self) {
        self.take();
    }

    /// Returns the frames so far, and forgets them.
    pub fn take(&self) -> Vec<Frame> {
        let mut tap = self.0.lock();
        tap.read();
        std::mem::take(&mut tap.frames)
    }

    /// The first frame that is `wanted`, waiting for one if need be.
    #[track_caller]
    pub fn wait_for(&self, what: &str, wanted: impl Fn(&Frame) -> bool) -> Frame {
        let mut found = None;
        wait_until(&format!("the capture has {what}"), || {
            found = self.frames().into_iter().find(&wanted);
            found.is_some()
        });
        found.unwrap()
    }

    /// Waits for a `control` frame, and fails if an `unwanted` frame came before it.
    #[track_caller]
    pub fn assert_none_before(
        &self,
        what: &str,
        control: impl Fn(&Frame) -> bool,
        unwanted: impl Fn(&Frame) -> bool,
    ) {
        self.wait_for(what, &control);
        let early = self.frames().into_iter().take_while(|frame| !control(frame)).find(unwanted);
        assert!(early.is_none(), "this came before {what}: {early:?}");
    }

    /// Writes the frames so far as a pcap file.
    pub fn write_pcap(&self, path: &Path) {
        let header = PcapHeader { snaplen: LARGEST_FRAME as u32, ..PcapHeader::default() };
        let mut writer = PcapWriter::with_header(File::create(path).unwrap(), header).unwrap();
        for frame in self.frames() {
            let time = frame.time.duration_since(SystemTime::UNIX_EPOCH).unwrap();
            let packet = PcapPacket::new(time, frame.bytes.len() as u32, frame.bytes).unwrap();
            writer.write_packet(&packet).unwrap();
        }
    }
}

/// Waits until exactly the senders marked `true` are heard on the link. A socket could not tell,
/// because the host's kernel filters too. Those senders go last, as the control for the others.
#[track_caller]
pub fn wait_for_wire<const N: usize>(link: &Capture, senders: [&Sender; N], heard: [bool; N]) {
    assert!(heard.contains(&true), "a sender that is heard must serve as the control");
    let marked = |mark| senders.iter().zip(heard).filter(move |(_, is_heard)| *is_heard == mark);
    wait_until(&format!("the senders heard on the link are {heard:?}"), || {
        link.clear();
        marked(false).for_each(|(sender, _)| drop(sender.send(64)));
        let controls = Vec::from_iter(marked(true).map(|(sender, _)| sender.send(64)));
        thread::sleep(SILENCE);
        let frames = Vec::from_iter(link.frames().into_iter().filter(Frame::is_udp));
        controls.iter().all(|control| frames.iter().any(|frame| frame.bytes.ends_with(control)))
            && marked(false).all(|(sender, _)| {
                frames.iter().all(|frame| frame.source() != Some(sender.address))
            })
    });
}
