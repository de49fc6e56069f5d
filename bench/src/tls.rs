//! TLS 1.3 for every server, from the same library.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::client::WantsClientCert;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

pub(crate) type Stream = tokio_rustls::client::TlsStream<TcpStream>;

pub(crate) const CA: &str = "ca.pem";
pub(crate) const CERTIFICATE: &str = "server.crt";
pub(crate) const KEY: &str = "server.key";

const LOOPBACK: &str = "127.0.0.1";

/// Writes a new CA, and a server's key and certificate for loopback.
pub(crate) fn certify(folder: &Path) -> Result<()> {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "Benchmark CA");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    let ca = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;
    let key = KeyPair::generate()?;
    let certificate = CertificateParams::new([LOOPBACK.to_owned()])?.signed_by(&key, &ca)?;
    std::fs::write(folder.join(CA), ca.pem())?;
    std::fs::write(folder.join(CERTIFICATE), certificate.pem())?;
    Ok(std::fs::write(folder.join(KEY), key.serialize_pem())?)
}

pub(crate) struct Dialer {
    address: SocketAddr,
    name: &'static str,
    config: ClientConfig,
}

impl Dialer {
    /// For the server whose folder went through [`certify`].
    pub(crate) fn anonymous(address: SocketAddr, folder: &Path) -> Result<Self> {
        let ca = CertificateDer::from_pem_file(folder.join(CA))?;
        Ok(Self { address, name: LOOPBACK, config: trusting(ca)?.with_no_client_auth() })
    }

    /// Attests the service, and then trusts its CA as a stock gRPC client does.
    pub(crate) async fn attested(config: &kcs_client::Config) -> Result<Self> {
        let ca = kcs_client::attest(config).await?.attested.statement().service_ca.clone();
        let chain = vec![CertificateDer::from_pem_file(&config.certificate)?];
        let key = PrivateKeyDer::from_pem_file(&config.private_key)?;
        Ok(Self {
            address: config.endpoint.parse()?,
            name: kcs_proto::v1::SERVER_NAME,
            config: trusting(ca.into())?.with_client_auth_cert(chain, key)?,
        })
    }

    pub(crate) async fn dial(&self, protocol: &str) -> Result<Stream> {
        let mut config = self.config.clone();
        config.alpn_protocols = vec![protocol.into()];
        let socket = TcpStream::connect(self.address).await?;
        socket.set_nodelay(true)?;
        let name = ServerName::try_from(self.name)?;
        Ok(TlsConnector::from(Arc::new(config)).connect(name, socket).await?)
    }
}

fn trusting(ca: CertificateDer<'_>) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let mut roots = RootCertStore::empty();
    roots.add(ca)?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    Ok(ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots))
}
