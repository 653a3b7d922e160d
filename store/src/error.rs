//! What can go wrong with a store, in words that a user can act on.

/// The result of a store operation.
pub type Result<T> = std::result::Result<T, Error>;

/// How a caller should react to an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The settings are wrong; trying again cannot help.
    Config,
    /// There is no room for another slab. Nothing is lost.
    Full,
    /// A server cannot be reached, or is gone.
    Unreachable,
    /// A peer broke the protocol or refused us.
    Protocol,
    /// A page came back damaged, and no good copy is left.
    Corrupt,
}

/// A failure, with its cause and the narrowest fix.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}\n  fix: {fix}")]
pub struct Error {
    /// How to react.
    pub kind: ErrorKind,
    /// What happened, naming the server.
    pub cause: String,
    /// What the user can do about it.
    pub fix: String,
}

impl Error {
    /// An error of `kind`.
    pub fn new(kind: ErrorKind, cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { kind, cause: cause.into(), fix: fix.into() }
    }
}
