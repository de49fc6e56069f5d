//! `operators.toml`: who governs the deployment, and which code they approve.

use kcs_formats::Refusal;
use kcs_governance::Charter;
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use crate::Error;
use crate::files::Reader;

pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Option<Charter>, Error> {
    let Some(source) = reader.open("operators.toml") else { return Ok(None) };
    let charter: Charter = source.toml()?;
    match charter.validate() {
        Ok(()) => Ok(Some(charter)),
        Err(fault) => {
            let offset = source.toml::<Places>()?.of(&fault, &charter);
            Err(source.error_at(offset, fault))
        }
    }
}

/// Where the parts of a charter are written.
#[derive(Deserialize)]
struct Places {
    revision: Spanned<IgnoredAny>,
    threshold: Spanned<IgnoredAny>,
    operators: Vec<Spanned<IgnoredAny>>,
    attestation: Spanned<IgnoredAny>,
}

impl Places {
    /// A fault's message starts with the key that it is about, unless that is an operator.
    fn of(&self, fault: &Refusal, charter: &Charter) -> usize {
        let place = match fault.message().split(' ').next() {
            Some("revision") => Some(&self.revision),
            Some("threshold") => Some(&self.threshold),
            Some("attestation") => Some(&self.attestation),
            _ => self.first_bad_operator(charter),
        };
        place.map_or(0, |place| place.span().start)
    }

    fn first_bad_operator(&self, charter: &Charter) -> Option<&Spanned<IgnoredAny>> {
        let mut so_far = Charter { threshold: 1, operators: Vec::new(), ..charter.clone() };
        charter.operators.iter().zip(&self.operators).find_map(|(operator, place)| {
            so_far.operators.push(operator.clone());
            so_far.validate().is_err().then_some(place)
        })
    }
}
