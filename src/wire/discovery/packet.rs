//! A DNS message whose records can be taken out. Only the names in a record's data are read, since
//! devices fill the rest in ways that a strict parser refuses.

use domain::base::iana::Rtype;
use domain::base::message_builder::{MessageBuilder, TreeCompressor};
use domain::base::name::{ParsedName, ToName};
use domain::base::rdata::{ComposeRecordData, ParseRecordData, RecordData};
use domain::base::wire::{Composer, ParseError};
use domain::base::{Header, Message};
use domain::dep::octseq::Parser;

/// RFC 6762 §17.
const MAX_LENGTH: usize = 9000;

pub type Name<'a> = ParsedName<&'a [u8]>;
pub type Question<'a> = domain::base::Question<Name<'a>>;
pub type Record<'a> = domain::base::Record<Name<'a>, Data<'a>>;

/// A record's data: bytes, names that may have been compressed (RFC 6762 §18.14), and more bytes.
#[derive(Clone)]
pub struct Data<'a> {
    rtype: Rtype,
    head: &'a [u8],
    pub names: Vec<Name<'a>>,
    pub tail: &'a [u8],
}

impl RecordData for Data<'_> {
    fn rtype(&self) -> Rtype {
        self.rtype
    }
}

impl<'a> ParseRecordData<'a, [u8]> for Data<'a> {
    fn parse_rdata(
        rtype: Rtype,
        parser: &mut Parser<'a, [u8]>,
    ) -> Result<Option<Self>, ParseError> {
        let (head, names) = match rtype {
            Rtype::NS | Rtype::CNAME | Rtype::PTR | Rtype::DNAME | Rtype::NSEC => (0, 1),
            Rtype::SOA | Rtype::RP => (0, 2),
            Rtype::MX | Rtype::AFSDB | Rtype::RT | Rtype::KX => (2, 1),
            Rtype::PX => (2, 2),
            Rtype::SRV => (6, 1),
            _ => (0, 0),
        };
        let head = parser.parse_octets(head)?;
        let names = (0..names).map(|_| Name::parse(parser)).collect::<Result<_, _>>()?;
        Ok(Some(Self { rtype, head, names, tail: parser.parse_octets(parser.remaining())? }))
    }
}

impl ComposeRecordData for Data<'_> {
    fn rdlen(&self, _: bool) -> Option<u16> {
        None
    }

    fn compose_rdata<T: Composer + ?Sized>(&self, target: &mut T) -> Result<(), T::AppendError> {
        target.append_slice(self.head)?;
        for name in &self.names {
            // A one-shot querier need not understand a compressed name in any other type.
            match self.rtype {
                Rtype::PTR => target.append_compressed_name(name)?,
                _ => name.compose(target)?,
            }
        }
        target.append_slice(self.tail)
    }

    fn compose_canonical_rdata<T: Composer + ?Sized>(
        &self,
        target: &mut T,
    ) -> Result<(), T::AppendError> {
        self.compose_rdata(target)
    }
}

#[derive(Clone)]
pub struct Packet<'a> {
    pub header: Header,
    pub questions: Vec<Question<'a>>,
    /// The answers, the authority records and the additional ones.
    pub sections: [Vec<Record<'a>>; 3],
}

impl<'a> Packet<'a> {
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        let message = Message::from_slice(payload).ok().filter(|_| payload.len() <= MAX_LENGTH)?;
        let (questions, answers, authority, additional) = message.sections().ok()?;
        let [answers, authority, additional] = [answers, authority, additional]
            .map(|section| section.limit_to().collect::<Result<_, _>>().ok());
        let questions = questions.collect::<Result<_, _>>().ok()?;
        Some(Self {
            header: message.header(),
            questions,
            sections: [answers?, authority?, additional?],
        })
    }

    pub fn encode(&self) -> Option<Vec<u8>> {
        let [answers, authority, additional] = &self.sections;
        let mut message = MessageBuilder::from_target(TreeCompressor::new(Vec::new())).ok()?;
        message.set_push_limit(MAX_LENGTH);
        *message.header_mut() = self.header;
        let mut message = message.question();
        self.questions.iter().try_for_each(|question| message.push(question)).ok()?;
        let mut message = message.answer();
        answers.iter().try_for_each(|record| message.push(record)).ok()?;
        let mut message = message.authority();
        authority.iter().try_for_each(|record| message.push(record)).ok()?;
        let mut message = message.additional();
        additional.iter().try_for_each(|record| message.push(record)).ok()?;
        Some(message.finish().into_target())
    }

    /// How many questions and records it has.
    pub fn count_parts(&self) -> usize {
        self.questions.len() + self.sections.iter().map(Vec::len).sum::<usize>()
    }
}
