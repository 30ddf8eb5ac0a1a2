//! The wire format, and the JSON of `cbtd decode`. `messages.pcap` has every released message, and
//! `messages.jsonl` is what the release printed for it.

use std::fs;

use cbtd::wire::cbt::Message;
use cbtd::wire::ip::{CBT, Packet};

use crate::frozen;
use crate::shape::{assert_holds, lines};
use crate::support::{cbtd, finish};

#[test]
fn every_released_message_decodes_to_its_released_fields() {
    let printed = finish(cbtd("decode --json").arg(frozen("messages.pcap"))).success();
    let released = lines(&fs::read_to_string(frozen("messages.jsonl")).unwrap());
    assert_eq!(released.as_array().unwrap().len(), 32);
    assert_holds(&lines(&printed), released);
}

#[test]
fn every_released_cbt_message_is_sent_with_its_released_bytes_first() {
    let (file, mut compared) = (fs::File::open(frozen("messages.pcap")).unwrap(), 0);
    let compare = |frame: cbtd::decode::Frame| {
        let Packet { protocol, payload, .. } = <Packet>::parse(frame.packet.unwrap()).unwrap();
        if let (CBT, Ok(message)) = (protocol, <Message>::parse(payload)) {
            let sent = message.encode();
            assert!(sent[..2] == payload[..2] && sent[4..].starts_with(&payload[4..]), "{sent:x?}");
            compared += 1;
        }
        Ok(())
    };
    cbtd::decode::read(file, compare).unwrap();
    assert_eq!(compared, 17);
}
