//! Identifiers in URLs. Paths are split first and decoded once, and `+` in a path is a plus.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const ALWAYS_ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b':')
    .remove(b'@')
    .remove(b'$')
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'!')
    .remove(b'*')
    .remove(b'(')
    .remove(b')')
    .remove(b'\'')
    .remove(b',')
    .remove(b'~');
const ESCAPED_IN_PATH: &AsciiSet = &ALWAYS_ESCAPED.remove(b'&').remove(b'=');
const ESCAPED_IN_QUERY: &AsciiSet = &ALWAYS_ESCAPED.remove(b';').remove(b'/').remove(b'?');

pub fn encode_path_segment(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED_IN_PATH).to_string()
}

pub fn encode_query_value(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED_IN_QUERY).to_string()
}

/// Leaves only what means nothing anywhere in a header.
pub fn encode_strictly(text: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// `None` if the escapes do not spell UTF-8.
pub fn decode_path_segment(text: &str) -> Option<String> {
    percent_decode_str(text).decode_utf8().ok().map(String::from)
}

/// Here `+` is a space, as DataONE's Python client sends it.
pub fn decode_query_value(text: &str) -> Option<String> {
    decode_path_segment(&text.replace('+', " "))
}
