//! From text to a tree of elements, whole or one child of the root at a time.
//!
//! Prefixes are dropped: DataONE's element names are unambiguous without them. A DOCTYPE is
//! skipped, and only XML's five own entities are known, so nothing is ever fetched or expanded.

use std::io::BufRead;

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::{Element, Error, Limits, Result};
use crate::excerpt;

pub struct Parser<R> {
    reader: Reader<R>,
    buffer: Vec<u8>,
    limits: Limits,
    depth: usize,
}

enum Token {
    Open(Element),
    Text(String),
    /// Spoils the element that holds it, but not the rest of the document.
    Defect(String),
    Close,
    End,
}

impl<R: BufRead> Parser<R> {
    pub fn new(text: R, limits: Limits) -> Self {
        let mut reader = Reader::from_reader(text);
        reader.config_mut().expand_empty_elements = true;
        reader.config_mut().allow_dangling_amp = true;
        Self { reader, buffer: Vec::new(), limits, depth: 0 }
    }

    /// Reads up to the root's start tag, and returns the root with its attributes only.
    pub fn open_root(&mut self, expected: &str) -> Result<Element> {
        let found = loop {
            match self.next_token()? {
                Token::Open(root) if root.name == expected => return Ok(root),
                Token::Open(root) if root.name.eq_ignore_ascii_case("html") => {
                    break "an HTML page".to_owned();
                }
                Token::Open(root) => break format!("<{}>", excerpt(&root.name, 40)),
                Token::Text(text) if text.trim().is_empty() => {}
                Token::Text(text) => break format!("the text {:?}", excerpt(text.trim(), 40)),
                Token::Defect(_) | Token::Close => break "something that is not XML".to_owned(),
                Token::End => break "an empty document".to_owned(),
            }
        };
        Err(Error::Garbled(format!("expected <{expected}>, but found {found}")))
    }

    /// The next whole child of the open element, or `None` at its end tag.
    pub fn next_child(&mut self) -> Result<Option<Element>> {
        loop {
            match self.next_token()? {
                Token::Open(mut child) => return self.fill(&mut child).map(|()| Some(child)),
                Token::Text(_) | Token::Defect(_) => {}
                Token::Close => return Ok(None),
                Token::End => return Err(cut_short()),
            }
        }
    }

    /// Reads the content of the element that was just opened. What lies past a limit is skipped
    /// and leaves a defect, so that the caller can go on with the next element.
    pub fn fill(&mut self, element: &mut Element) -> Result<()> {
        let (own_depth, start) = (self.depth, self.reader.buffer_position());
        let mut open: Vec<Element> = Vec::new();
        loop {
            let token = self.next_token()?;
            if self.depth < own_depth {
                return Ok(());
            }
            if let Token::End = token {
                return Err(cut_short());
            }
            if let Some(limit) = self.limit_passed_since(start) {
                element.defect = Some(Error::PastLimit(limit));
            }
            if matches!(element.defect, Some(Error::PastLimit(_))) {
                continue;
            }
            match token {
                Token::Open(child) => open.push(child),
                Token::Text(text) => open.last_mut().unwrap_or(element).text.push_str(&text),
                Token::Defect(defect) => {
                    open.last_mut().unwrap_or(element).defect = Some(Error::Invalid(defect));
                }
                Token::Close | Token::End => {
                    let child = open.pop();
                    open.last_mut().unwrap_or(element).children.extend(child);
                }
            }
        }
    }

    /// Checks that nothing of substance follows the root.
    pub fn finish(&mut self) -> Result<()> {
        loop {
            match self.next_token()? {
                Token::End => return Ok(()),
                Token::Text(text) if text.trim().is_empty() => {}
                _ => return Err(Error::Garbled("there is content after the root element".into())),
            }
        }
    }

    fn limit_passed_since(&self, start: u64) -> Option<String> {
        let Limits { max_depth, max_bytes } = self.limits;
        if self.depth > max_depth {
            Some(format!("elements are nested past the depth limit of {max_depth}"))
        } else if self.reader.buffer_position() - start > max_bytes {
            Some(format!("an entry is past the limit of {max_bytes} bytes"))
        } else {
            None
        }
    }

    fn next_token(&mut self) -> Result<Token> {
        loop {
            self.buffer.clear();
            let event = self.reader.read_event_into(&mut self.buffer).map_err(|error| {
                let (at, error) = (self.reader.error_position(), excerpt(&error.to_string(), 200));
                Error::Garbled(format!("the XML breaks at byte {at}: {error}"))
            })?;
            return Ok(match event {
                Event::Start(tag) => {
                    self.depth += 1;
                    Token::Open(element_of(&tag))
                }
                Event::End(_) => {
                    self.depth = self.depth.saturating_sub(1);
                    Token::Close
                }
                Event::Text(text) => Token::Text(text.xml10_content().into_owned()),
                Event::CData(text) => Token::Text(text.xml10_content().into_owned()),
                Event::GeneralRef(reference) => resolve(&reference),
                Event::Eof => Token::End,
                _ => continue,
            });
        }
    }
}

fn cut_short() -> Error {
    Error::Garbled("the document is cut short".to_owned())
}

fn element_of(tag: &BytesStart) -> Element {
    let mut element = Element::named(tag.local_name().into_inner());
    for attribute in tag.attributes() {
        let pair = attribute.map_err(quick_xml::Error::from).and_then(|attribute| {
            let value = attribute.normalized_value(XmlVersion::Implicit1_0)?;
            Ok((attribute.key.into_inner().to_owned(), value.into_owned()))
        });
        match pair {
            Ok(pair) => element.attributes.push(pair),
            Err(error) => {
                let error = excerpt(&error.to_string(), 200);
                element.defect = Some(Error::Invalid(format!("an attribute is broken: {error}")));
                break;
            }
        }
    }
    element
}

fn resolve(reference: &BytesRef) -> Token {
    if let Ok(Some(character)) = reference.resolve_char_ref() {
        return Token::Text(character.to_string());
    }
    let name = reference.xml10_content();
    match resolve_xml_entity(&name) {
        Some(text) => Token::Text(text.to_owned()),
        None => Token::Defect(format!("the entity &{}; is never expanded", excerpt(&name, 40))),
    }
}
