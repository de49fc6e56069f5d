//! TLS, and the way from a client certificate to a caller that the policy names.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use kcs_formats::{Code, Digest, Refusal};
use kcs_policies::{Role, Tenant};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ClientCertVerifierBuilder, NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::time_provider::TimeProvider;
use rustls::{RootCertStore, ServerConfig};

use super::Identity;
use crate::Fault;
use crate::clock::Clock;

/// Who may connect under one policy.
pub(crate) struct Gate {
    pub(crate) identity: Identity,
    /// It accepts any tenant's certificates, or none, and proves that the peer holds the key.
    pub(super) tls: Arc<ServerConfig>,
    tenants: Vec<TenantCallers>,
    clock: Arc<Clock>,
}

impl Gate {
    pub(crate) fn new(
        identity: Identity,
        tenants: Vec<&Tenant>,
        clock: &Arc<Clock>,
    ) -> Result<Self, Fault> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = match tenants.as_slice() {
            [] => WebPkiClientVerifier::no_client_auth(),
            all => {
                let any_tenant = trusting(all, &provider)?.clear_root_hint_subjects();
                any_tenant.allow_unauthenticated().build().map_err(Fault::internal)?
            }
        };
        let mut tls = ServerConfig::builder_with_details(provider.clone(), clock.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(Fault::internal)?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity.key.clone())));
        tls.alpn_protocols = vec![b"h2".to_vec()];
        // A resumed session would prove neither side's key again.
        tls.session_storage = Arc::new(NoServerSessionStorage {});
        tls.send_tls13_tickets = 0;

        let tenants = tenants.iter().map(|tenant| TenantCallers::new(tenant, &provider));
        let tenants = tenants.collect::<Result<_, _>>()?;
        Ok(Self { identity, tls: Arc::new(tls), tenants, clock: clock.clone() })
    }

    /// A new policy judges open connections anew, so a revocation takes effect at once. So does a
    /// new minute, in which a certificate may have expired.
    pub(crate) fn caller(self: &Arc<Self>, peer: &Peer) -> Result<Arc<Caller>, Refusal> {
        let mut verdict = peer.verdict.lock().unwrap_or_else(PoisonError::into_inner);
        let minute = self.clock.now().0 / 60;
        if verdict.gate.as_ptr() != Arc::as_ptr(self) || verdict.minute != minute {
            *verdict =
                Verdict { gate: Arc::downgrade(self), minute, caller: self.identify(&peer.chain) };
        }
        verdict.caller.clone().ok_or_else(Caller::unknown)
    }

    /// The caller that the certificate names in full, if that caller's own tenant issued it.
    fn identify(&self, chain: &[CertificateDer<'_>]) -> Option<Arc<Caller>> {
        let ((leaf, intermediates), now) = chain.split_first().zip(self.clock.current_time())?;
        let parsed = webpki::EndEntityCert::try_from(leaf).ok()?;
        let key = Digest::of(parsed.subject_public_key_info());
        let is_named = |caller: &Caller| {
            parsed.valid_dns_names().any(|it| it.eq_ignore_ascii_case(&caller.name))
        };
        let mut named = self.tenants.iter().flat_map(|tenant| {
            tenant.callers.iter().filter(|caller| {
                is_named(caller)
                    && !tenant.revoked_keys.contains(&key)
                    && tenant.verifier.verify_client_cert(leaf, intermediates, now).is_ok()
            })
        });
        let caller = named.next()?;
        named.next().is_none().then(|| caller.clone())
    }
}

/// The other end of one connection.
pub(crate) struct Peer {
    chain: Vec<CertificateDer<'static>>,
    verdict: Mutex<Verdict>,
}

impl Peer {
    pub(super) fn new(chain: Vec<CertificateDer<'static>>) -> Self {
        Self { chain, verdict: Mutex::default() }
    }
}

/// Who a peer is, by which gate's policy, and as of when.
#[derive(Default)]
struct Verdict {
    gate: Weak<Gate>,
    minute: u64,
    caller: Option<Arc<Caller>>,
}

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
        let message = "the connection's certificate is missing, expired or revoked, or does not \
                       name exactly one caller in the policy";
        Refusal::new(Code::Unauthenticated, "client_certificate", message)
    }
}

struct TenantCallers {
    callers: Vec<Arc<Caller>>,
    verifier: Arc<dyn ClientCertVerifier>,
    revoked_keys: Vec<Digest>,
}

impl TenantCallers {
    fn new(tenant: &Tenant, provider: &Arc<CryptoProvider>) -> Result<Self, Fault> {
        let callers = tenant.callers.iter().map(|caller| {
            let (name, roles) = (caller.name.clone(), caller.roles.clone());
            Arc::new(Caller { name, tenant: tenant.id.clone(), roles })
        });
        let verifier = trusting(&[tenant], provider)?.build().map_err(Fault::internal)?;
        Ok(Self { callers: callers.collect(), verifier, revoked_keys: tenant.revoked_keys.clone() })
    }
}

fn trusting(
    tenants: &[&Tenant],
    provider: &Arc<CryptoProvider>,
) -> Result<ClientCertVerifierBuilder, Fault> {
    let mut roots = RootCertStore::empty();
    for certificate in tenants.iter().flat_map(|tenant| &tenant.caller_ca) {
        roots.add(certificate.clone()).map_err(Fault::internal)?;
    }
    Ok(WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()))
}
