//! From a client certificate to a caller that the policy names.

use std::sync::Arc;

use kcs_formats::{Code, Refusal};
use kcs_policies::{Bundle, Role, Tenant};
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ClientCertVerifierBuilder, WebPkiClientVerifier};

use crate::Fault;

/// An authenticated caller, which may still have been taken over.
pub(crate) struct Caller {
    pub(crate) name: String,
    pub(crate) tenant: String,
    roles: Vec<Role>,
}

impl Caller {
    pub(crate) fn require(&self, role: Role) -> Result<(), Refusal> {
        if self.roles.contains(&role) {
            return Ok(());
        }
        let message = format!("{} does not have the role {}", self.name, role.as_str());
        Err(Refusal::new(Code::RoleMissing, role.as_str(), message))
    }

    pub(crate) fn unknown() -> Refusal {
        let message = "the connection has no certificate of exactly one caller in the policy";
        Refusal::new(Code::Unauthenticated, "client_certificate", message)
    }
}

pub(super) struct Callers {
    /// Accepts any tenant's certificates, or none. It proves that the peer holds the key.
    pub(super) handshake_verifier: Arc<dyn ClientCertVerifier>,
    /// Each caller, with the verifier of its own tenant's CA.
    known: Vec<(Arc<Caller>, Arc<dyn ClientCertVerifier>)>,
}

impl Callers {
    pub(super) fn new(policy: &Bundle, provider: &Arc<CryptoProvider>) -> Result<Self, Fault> {
        let mut known = Vec::new();
        for tenant in policy.tenants() {
            let verifier = trusting([tenant], provider)?.build().map_err(Fault::internal)?;
            known.extend(tenant.callers.iter().map(|caller| {
                let (name, roles) = (caller.name.clone(), caller.roles.clone());
                (Arc::new(Caller { name, tenant: tenant.id.clone(), roles }), verifier.clone())
            }));
        }
        let handshake_verifier = match known.as_slice() {
            [] => WebPkiClientVerifier::no_client_auth(),
            _ => trusting(policy.tenants(), provider)?
                .clear_root_hint_subjects()
                .allow_unauthenticated()
                .build()
                .map_err(Fault::internal)?,
        };
        Ok(Self { handshake_verifier, known })
    }

    /// The caller that the certificate names in full, if that caller's own tenant issued it.
    pub(super) fn identify(
        &self,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Option<Arc<Caller>> {
        let (leaf, intermediates) = chain.split_first()?;
        let parsed = webpki::EndEntityCert::try_from(leaf).ok()?;
        let mut named = self.known.iter().filter(|(caller, verifier)| {
            parsed.valid_dns_names().any(|name| name.eq_ignore_ascii_case(&caller.name))
                && verifier.verify_client_cert(leaf, intermediates, now).is_ok()
        });
        let (caller, _) = named.next()?;
        named.next().is_none().then(|| caller.clone())
    }
}

fn trusting<'a>(
    tenants: impl IntoIterator<Item = &'a Tenant>,
    provider: &Arc<CryptoProvider>,
) -> Result<ClientCertVerifierBuilder, Fault> {
    let mut roots = RootCertStore::empty();
    for certificate in tenants.into_iter().flat_map(|tenant| &tenant.caller_ca) {
        roots.add(certificate.clone()).map_err(Fault::internal)?;
    }
    Ok(WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()))
}
