//! Stand-ins for AWS: a Nitro Security Module, KMS and the instance metadata service.

mod cloud;
mod envelope;
mod imds;
mod kms;
mod nsm;
mod sigv4;

pub use cloud::Cloud;
pub use nsm::SimulatedNsm;

use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{SHA256, SHA384, digest};
use kcs_attestation::Hex;
use kcs_nitro::KeyArn;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PKCS_ECDSA_P384_SHA384, date_time_ymd,
};
use serde::{Deserialize, Serialize};

use crate::{Error, files, random};

const KEYS: &str = "nitro.json";
const KEY_POLICY: &str = "nitro-key-policy.json";
const REGION: &str = "simulated-1";
const NSM_ROOT: &str = "KCS simulated Nitro root";
const KMS_ROOT: &str = "KCS simulated KMS root";

/// A simulated AWS account, kept in a folder: the roots of its NSM and its KMS, and a key policy.
#[derive(Clone)]
pub struct Account {
    keys: Keys,
    key_policy: PathBuf,
}

impl Account {
    /// Opens the account in `folder`, and makes one if there is none. A new one allows no image.
    pub fn open_or_create(folder: &Path) -> Result<Self, Error> {
        if !folder.join(KEYS).exists() {
            files::save(&folder.join(KEY_POLICY), &KeyPolicy { measurements: Vec::new() })?;
            let (nsm_root, kms_root) = (Root::generate(NSM_ROOT)?, Root::generate(KMS_ROOT)?);
            let kms_secret = Hex(random::<32>()?.to_vec());
            files::save(&folder.join(KEYS), &Keys { version: 1, nsm_root, kms_root, kms_secret })?;
        }
        Self::open(folder)
    }

    /// Opens the account in `folder`.
    pub fn open(folder: &Path) -> Result<Self, Error> {
        let (keys, key_policy) = (files::load(&folder.join(KEYS))?, folder.join(KEY_POLICY));
        // People edit it, and KMS could only answer a slip with a denial.
        files::load::<KeyPolicy>(&key_policy)?;
        Ok(Self { keys, key_policy })
    }

    /// Rewrites the key policy, as its administrator would, so that only `images` get keys.
    pub fn allow_only(&self, images: &[Image]) -> Result<(), Error> {
        let measurements = images.iter().map(|image| Hex(image.pcrs.concat())).collect();
        files::save(&self.key_policy, &KeyPolicy { measurements })
    }

    /// The name of one of the account's keys. Every `id` exists, and all share the key policy.
    pub fn key_arn(id: &str) -> Result<KeyArn, kcs_nitro::InvalidKeyArn> {
        format!("arn:aws:kms:{REGION}:000000000000:key/{id}").parse()
    }

    /// What a client must name as `simulated_vendor_root` to accept this account's enclaves.
    pub fn vendor_root(&self) -> Hex {
        digest(&SHA256, &self.keys.nsm_root.certificate.0).as_ref().into()
    }

    /// The root of the KMS's TLS certificate, in DER.
    pub fn kms_root(&self) -> Vec<u8> {
        self.keys.kms_root.certificate.0.clone()
    }
}

/// An enclave image, as the module measures it.
#[derive(Clone)]
pub struct Image {
    pcrs: [Vec<u8>; 3],
}

impl Image {
    /// An image whose application is `name`. All share one kernel, and so PCR1.
    pub fn named(name: &str) -> Self {
        let kernel = "kcs simulated kernel";
        Self {
            pcrs: [&format!("{kernel}{name}"), kernel, name].map(|part| pcr_of(part.as_bytes())),
        }
    }

    /// Any image that is started in debug mode.
    pub fn in_debug_mode() -> Self {
        Self { pcrs: [(); 3].map(|()| vec![0; 48]) }
    }

    /// PCR0.
    pub fn measurement(&self) -> Hex {
        let [pcr0, ..] = &self.pcrs;
        Hex(pcr0.clone())
    }
}

fn pcr_of(content: &[u8]) -> Vec<u8> {
    digest(&SHA384, &[&[0; 48], digest(&SHA384, content).as_ref()].concat()).as_ref().to_vec()
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    version: u8,
    nsm_root: Root,
    kms_root: Root,
    kms_secret: Hex,
}

/// The `kms:RecipientAttestation` conditions of a key policy. All other use of a key is denied.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyPolicy {
    /// PCR0, or PCR0 to PCR2 one after another.
    measurements: Vec<Hex>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Root {
    certificate: Hex,
    key: Hex,
}

impl Root {
    fn generate(name: &str) -> Result<Self, Error> {
        let key = KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384)?;
        let certificate = authority(name).self_signed(&key)?.der().as_ref().into();
        Ok(Self { certificate, key: Hex(key.serialize_der()) })
    }

    fn issuer(&self, name: &str) -> Result<Issuer<'static, KeyPair>, Error> {
        Ok(Issuer::new(authority(name), KeyPair::try_from(self.key.0.as_slice())?))
    }
}

fn authority(name: &str) -> CertificateParams {
    let mut params = certificate(name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

/// It is always valid, since the enclave's clock is simulated and its clients' clocks are not.
fn certificate(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    (params.not_before, params.not_after) =
        (date_time_ymd(1970, 1, 1), date_time_ymd(9999, 12, 31));
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params
}
