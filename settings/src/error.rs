//! A failure in words that a user can act on.

/// A failure, with its cause and the narrowest fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}\n  fix: {fix}")]
pub struct Error {
    /// What happened.
    pub cause: String,
    /// What the user can do about it.
    pub fix: String,
}

impl Error {
    /// An error from its two parts.
    pub fn new(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { cause: cause.into(), fix: fix.into() }
    }

    /// Names the flag or variable that held the bad value.
    #[must_use]
    pub fn in_setting(self, name: &str) -> Self {
        Self { cause: format!("{name}: {}", self.cause), ..self }
    }
}
