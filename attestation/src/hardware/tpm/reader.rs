//! Reads the TPM's big-endian wire format.

use crate::Error;

pub(super) struct Reader<'a> {
    what: &'static str,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    /// `what` names the structure in errors.
    pub(super) fn new(what: &'static str, bytes: &'a [u8]) -> Self {
        Self { what, rest: bytes }
    }

    pub(super) fn bytes(&mut self, len: usize) -> Result<&'a [u8], Error> {
        self.rest.split_off(..len).ok_or_else(|| self.cut_short())
    }

    pub(super) fn array<const LEN: usize>(&mut self) -> Result<[u8; LEN], Error> {
        self.bytes(LEN)?.try_into().map_err(|_| self.cut_short())
    }

    pub(super) fn u16(&mut self) -> Result<u16, Error> {
        self.array().map(u16::from_be_bytes)
    }

    /// A `TPM2B`: bytes after their 16-bit length.
    pub(super) fn sized(&mut self) -> Result<&'a [u8], Error> {
        let len = self.u16()?;
        self.bytes(len.into())
    }

    pub(super) fn finish(self) -> Result<(), Error> {
        match self.rest {
            [] => Ok(()),
            _ => Err(Error::malformed(self.what, "bytes follow its end")),
        }
    }

    fn cut_short(&self) -> Error {
        Error::malformed(self.what, "it is cut short")
    }
}
