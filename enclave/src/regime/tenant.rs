//! One tenant's part of the regime.

use std::sync::OnceLock;
use std::time::Duration;

use kcs_formats::jose::{Issuer, Jwk, PublicKey};
use kcs_formats::pwma::IssuerKeys;
use kcs_formats::{Code, Refusal, UnixTime};
use kcs_policies::Tenant;
use kcs_proto::ledger::{IssuerKey, TenantKeys};

use super::Regime;
use crate::keys::{KeyError, Keychain, OapOperator, Pairwise, SigningKey};
use crate::ledger::Ledger;
use crate::meter::Throttle;

pub(crate) struct TenantRegime {
    pub(crate) pairwise: Pairwise,
    pub(crate) calls: Throttle,
    /// The `iss` of its tokens.
    url: String,
    /// Oldest first.
    issuers: Vec<OpenIssuerKey>,
    oap: OnceLock<Result<OapOperator, Refusal>>,
}

impl TenantRegime {
    pub(super) fn new(
        tenant: &Tenant,
        keys: &TenantKeys,
        keychain: &Keychain,
    ) -> Result<Self, KeyError> {
        let open = |issuer: &IssuerKey| {
            let (stored, (kid, public)) =
                issuer.key.as_ref().zip(issuer_kid(issuer)).ok_or(KeyError::Altered)?;
            let key = keychain.issuer_key(&tenant.id, &kid, stored)?;
            Ok(OpenIssuerKey { kid, key, public, signs_from: UnixTime(issuer.signs_from) })
        };
        let rate = tenant.quotas.calls_per_second.get();
        Ok(Self {
            pairwise: keychain.pairwise(&tenant.id, &keys.pairwise_secret)?,
            calls: Throttle::new(Duration::from_secs(1) / rate, rate),
            url: tenant.issuer.clone(),
            oap: OnceLock::new(),
            issuers: keys.issuer_keys.iter().map(open).collect::<Result<_, KeyError>>()?,
        })
    }

    /// `regime` and `tenant` are those that this is part of.
    pub(crate) fn oap_operator(
        &self,
        regime: &Regime,
        tenant: &Tenant,
    ) -> Result<&OapOperator, Refusal> {
        let (roots, generation) = (&regime.keychain.roots, regime.government.epoch.generation);
        self.oap
            .get_or_init(|| OapOperator::new(tenant, roots, generation))
            .as_ref()
            .map_err(Refusal::clone)
    }

    /// The key that signs now.
    pub(crate) fn issuer(&self, now: UnixTime) -> Result<&OpenIssuerKey, Refusal> {
        let current = self.issuers.iter().rfind(|key| key.signs_from <= now);
        current
            .ok_or_else(|| Refusal::new(Code::Internal, "issuer", "the tenant has no issuer key"))
    }

    /// The key that signs now, those that will, and those whose tokens have not all expired.
    pub(crate) fn published(
        &self,
        ledger: &Ledger,
        now: UnixTime,
    ) -> Result<Vec<&OpenIssuerKey>, Refusal> {
        let (current, mut published) = (self.issuer(now)?, Vec::new());
        let lately =
            self.issuer(UnixTime(now.0.saturating_sub(ledger.news_delay()))).unwrap_or(current);
        for key in &self.issuers {
            if key.kid == current.kid
                || key.kid == lately.kid
                || key.signs_from > now
                || ledger.last_expiry(&key.kid)? >= now
            {
                published.push(key);
            }
        }
        Ok(published)
    }

    pub(crate) fn jwks(&self, ledger: &Ledger, now: UnixTime) -> Result<String, Refusal> {
        Ok(self.published_keys(ledger, now)?.to_jwks().to_string())
    }

    pub(crate) fn published_keys(
        &self,
        ledger: &Ledger,
        now: UnixTime,
    ) -> Result<IssuerKeys, Refusal> {
        Ok(self.public_sides(self.published(ledger, now)?))
    }

    /// For checking our own tokens. A key that is no longer published has none that is in date.
    pub(crate) fn all_keys(&self) -> IssuerKeys {
        self.public_sides(&self.issuers)
    }

    fn public_sides<'a>(&self, keys: impl IntoIterator<Item = &'a OpenIssuerKey>) -> IssuerKeys {
        let jwk = |key: &OpenIssuerKey| Jwk { kid: Some(key.kid.clone()), key: key.public.clone() };
        IssuerKeys { issuer: self.url.clone(), keys: keys.into_iter().map(jwk).collect() }
    }
}

pub(crate) struct OpenIssuerKey {
    pub(crate) kid: String,
    pub(crate) key: SigningKey<Issuer>,
    public: PublicKey,
    signs_from: UnixTime,
}

/// The key's id, which is its thumbprint, and the key.
pub(crate) fn issuer_kid(issuer: &IssuerKey) -> Option<(String, PublicKey)> {
    let public = PublicKey::from_p256_point(&issuer.key.as_ref()?.public_key)?;
    Some((public.thumbprint().to_base64url(), public))
}
