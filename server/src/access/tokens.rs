//! The file of tokens, and finding whose a request's is. Only their hashes are kept.

use std::num::NonZeroU64;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper::header::HeaderValue;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use subtle::{ConditionallySelectable, ConstantTimeEq};
use toml::Spanned;

use super::AccessError;
use crate::RequestError;
use crate::caller::Client;

const SHORTEST: usize = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(alias = "Version", alias = "VERSION")]
    version: Option<Spanned<u32>>,
    #[serde(alias = "Tokens", alias = "TOKENS")]
    tokens: Option<Vec<Spanned<Written>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    #[serde(alias = "Name", alias = "NAME")]
    name: String,
    #[serde(alias = "Token", alias = "TOKEN")]
    token: String,
    #[serde(alias = "Quota", alias = "QUOTA")]
    quota: Option<NonZeroU64>,
}

struct Token {
    hash: [u8; 32],
    quota: Option<NonZeroU64>,
    client: Arc<Client>,
}

pub(crate) struct Tokens(Vec<Token>);

impl Tokens {
    pub(super) fn read(path: &Path) -> Result<Self, AccessError> {
        let bytes = std::fs::read(path).map_err(|error| AccessError::new(path, error))?;
        // A byte-order mark names another encoding. Tokens are ASCII, so other bytes can only be in names and comments.
        let text = match encoding_rs::UTF_8.decode(&bytes) {
            (text, _, false) => text,
            _ => encoding_rs::WINDOWS_1252.decode(&bytes).0,
        };
        Self::parse(&text).map_err(|(offset, problem)| {
            AccessError::new(path, format!("line {}: {problem}", 1 + text[..offset].matches('\n').count()))
        })
    }

    /// An error has its offset in the text.
    fn parse(text: &str) -> Result<Self, (usize, String)> {
        // The parser's own message may quote a token.
        const FORM: &str = "each entry must be [[tokens]] with the keys name = \"…\" and token = \"…\", and may have \
                            quota = a whole number above 0";
        let file: File = toml::from_str(text).map_err(|error| (error.span().unwrap_or(0..0).start, FORM.to_owned()))?;
        if let Some(version) = file.version.filter(|version| *version.get_ref() != 1) {
            return Err((version.span().start, "this mlipd reads version 1".to_owned()));
        }
        // A file that is being written may be empty for a moment.
        let entries = file.tokens.ok_or((0, "it holds no token; to admit no one, write tokens = []".to_owned()))?;
        let mut tokens: Vec<Token> = Vec::new();
        for entry in &entries {
            let Written { name, token, quota } = entry.get_ref();
            let hash = Sha256::digest(token).into();
            let problem = if name.is_empty() {
                "the name is empty".to_owned()
            } else if token.len() < SHORTEST || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
                format!("a token needs {SHORTEST} ASCII characters or more, and no spaces")
            } else if tokens.iter().any(|known| known.hash == hash || known.client.name == *name) {
                "an earlier entry has the same name or the same token".to_owned()
            } else {
                tokens.push(Token { hash, quota: *quota, client: Client::new(name) });
                continue;
            };
            return Err((entry.span().start, problem));
        }
        Ok(Self(tokens))
    }

    /// Puts these in force. A token that stays keeps its quota's account, and the others' open streams get no more.
    pub fn succeed(&mut self, before: Option<&Self>) {
        for old in before.iter().flat_map(|before| &before.0) {
            match self.0.iter_mut().find(|new| new.hash == old.hash) {
                Some(new) if new.client.name == old.client.name => new.client = old.client.clone(),
                _ => old.client.revoked.store(true, Relaxed),
            }
        }
        self.0.iter().for_each(|token| token.client.quota.set(token.quota));
    }

    /// From an `authorization` header. The time that it takes does not depend on the tokens that there are.
    pub fn client(&self, header: Option<&HeaderValue>) -> Result<Arc<Client>, RequestError> {
        let hash = Sha256::digest(secret(header.ok_or(RequestError::NoToken)?).ok_or(RequestError::WrongToken)?);
        let mut found = u64::MAX;
        for (index, token) in (0..).zip(&self.0) {
            found.conditional_assign(&index, token.hash.ct_eq(&hash[..]));
        }
        self.0.get(found as usize).map(|token| token.client.clone()).ok_or(RequestError::WrongToken)
    }
}

/// A browser sends it as a password.
fn secret(header: &HeaderValue) -> Option<Vec<u8>> {
    let (scheme, rest) = header.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("basic") {
        return BASE64_STANDARD.decode(rest.trim()).ok()?.splitn(2, |&byte| byte == b':').nth(1).map(Vec::from);
    }
    scheme.eq_ignore_ascii_case("bearer").then(|| rest.trim().into())
}
