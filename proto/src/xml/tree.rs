//! Builds an element from the tokens between its start tag and its end tag.

use super::parser::Token;
use super::{Element, Error};
use crate::excerpt;

pub struct Tree {
    root: Element,
    /// Its descendants whose end tag has yet to come, outermost first.
    open: Vec<Element>,
    max_depth: usize,
    /// Past a limit, nothing more is kept.
    has_given_up: bool,
}

impl Tree {
    pub fn new(root: Element, max_depth: usize) -> Self {
        Self { root, open: Vec::new(), max_depth, has_given_up: false }
    }

    pub(super) fn add(&mut self, token: Token) {
        let max_depth = self.max_depth;
        match token {
            _ if self.has_given_up => {}
            Token::Open(_) if self.open.len() + 2 > max_depth => {
                self.give_up(|| too_deep(max_depth))
            }
            Token::Open(child) => self.open.push(child),
            Token::Text(text) => self.innermost().text.push_str(&text),
            Token::Defect(defect) => self.innermost().defect = Some(Error::Invalid(defect)),
            Token::Close(name) if self.open.last().is_some_and(|open| open.name == name) => {
                self.close()
            }
            Token::Close(name) => self.spoil(format!("</{}> is out of place", excerpt(&name, 40))),
            Token::End => {}
        }
    }

    pub fn give_up(&mut self, why: impl FnOnce() -> Error) {
        if !std::mem::replace(&mut self.has_given_up, true) {
            self.root.defect = Some(why());
        }
    }

    pub fn finish(mut self) -> Element {
        while let Some(unclosed) = self.open.last() {
            self.spoil(format!("<{}> is not closed", excerpt(&unclosed.name, 40)));
            self.close();
        }
        self.root
    }

    fn spoil(&mut self, defect: String) {
        self.root.defect.get_or_insert(Error::Invalid(defect));
    }

    fn close(&mut self) {
        let child = self.open.pop();
        self.innermost().children.extend(child);
    }

    fn innermost(&mut self) -> &mut Element {
        self.open.last_mut().unwrap_or(&mut self.root)
    }
}

pub fn too_deep(max_depth: usize) -> Error {
    Error::PastLimit(format!("elements are nested past the depth limit of {max_depth}"))
}
