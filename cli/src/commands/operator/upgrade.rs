//! What operators must know and do when a policy changes the approved code or the quorum.

use kcs_attestation::Hex;
use kcs_governance::Charter;

/// Each of PCR0, PCR1 and PCR2, and also a whole SEV-SNP measurement.
const PCR_BYTES: usize = 48;

pub(super) fn notes(current: &Charter, next: &Charter) -> Vec<String> {
    let mut notes = Vec::new();
    for added in next.retired_by(current) {
        notes.push(format!("Measurement {added} is newly approved, and may get the root key."));
        notes.extend(nitro_pcrs(added, next).into_iter().flat_map(|pcrs| kms_addition(&pcrs)));
    }
    if current.distrusts_more(next) {
        notes.push(
            "Enclaves that were trusted no longer are, so the root, CA and issuer keys are replaced \
             and the epoch rises. Take a new backup afterwards. Agent and vault keys stay the same: \
             if such an enclave was flawed, every key that it held stays exposed."
                .to_owned(),
        );
    }
    for retired in current.retired_by(next) {
        notes.push(format!("Measurement {retired} is retired."));
        notes.extend(nitro_pcrs(retired, current).into_iter().flat_map(|pcrs| kms_removal(&pcrs)));
    }
    if !current.has_quorum_of(next) {
        notes.push(
            "The operators or their threshold change, so a new root key is dealt to them. Earlier \
             backups still open for the earlier quorum: take a new one, and destroy those."
                .to_owned(),
        );
    }
    notes
}

fn kms_addition(pcrs: &str) -> [String; 4] {
    [
        format!(
            "  1. In the KMS key policy, add {pcrs} to the Allow and to the exceptions of the \
             Deny, under kms:RecipientAttestation. Keep the running image's."
        ),
        "  2. With this policy in force, start the new image blank and hand over to it.".into(),
        "  3. Stop the old image, and start the new one on the deployment's store.".into(),
        "  The way back: start the old image again, then take these PCRs out of the key policy."
            .into(),
    ]
}

fn kms_removal(pcrs: &str) -> [String; 4] {
    [
        "  1. Put this policy in force on an image that stays approved.".into(),
        "  2. Check that this image starts again, and take a backup.".into(),
        format!(
            "  3. Only then, in the KMS key policy, remove {pcrs} from the Allow and from the \
             exceptions of the Deny. Until then that image can unseal the earlier root keys."
        ),
        "  The way back: put these PCRs back, approve the measurement in a later revision, and \
         hand over to it."
            .into(),
    ]
}

/// A lone PCR0 has the length of an SEV-SNP measurement, which needs a TCB floor beside it.
fn nitro_pcrs(measurement: &Hex, charter: &Charter) -> Option<String> {
    let length = measurement.0.len();
    let is_nitro = length == 3 * PCR_BYTES
        || (length == PCR_BYTES && charter.attestation.snp.min_tcb.is_empty());
    let pcrs = measurement.0.chunks(PCR_BYTES).enumerate();
    let pcrs: Vec<_> =
        pcrs.map(|(index, pcr)| format!("PCR{index}={}", hex::encode(pcr))).collect();
    let others = if length == PCR_BYTES { ", with that image's PCR1 and PCR2," } else { "" };
    is_nitro.then(|| pcrs.join(" ") + others)
}
