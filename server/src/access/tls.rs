//! TLS, and the names in clients' certificates.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, ServerConnection};
use x509_parser::extensions::GeneralName;
use x509_parser::time::ASN1Time;

use super::AccessError;

/// The parser's other errors quote the file.
fn unreadable(path: &Path, wanted: &str, error: pem::Error) -> AccessError {
    match error {
        pem::Error::Io(error) => AccessError::new(path, error),
        _ => AccessError::new(path, format!("it holds no {wanted} in PEM form")),
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, AccessError> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let some = all.and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) });
    some.map_err(|error| unreadable(path, "certificate", error))
}

pub(super) fn acceptor([chain, key]: &[PathBuf; 2], client_ca: Option<&Path>) -> Result<TlsAcceptor, AccessError> {
    // The other provider has post-quantum key exchange, but adds minutes of C to every build.
    #[allow(deprecated)]
    let provider = Arc::new(ring::default_provider());
    let builder = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let builder = builder.expect("ring has the default versions");
    let builder = match client_ca {
        None => builder.with_no_client_auth(),
        Some(path) => {
            let mut roots = RootCertStore::empty();
            let added = certificates(path)?.into_iter().try_for_each(|certificate| roots.add(certificate));
            added.map_err(|error| AccessError::new(path, error))?;
            let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider).build();
            builder.with_client_cert_verifier(verifier.map_err(|error| AccessError::new(path, error))?)
        }
    };
    let secret =
        PrivateKeyDer::from_pem_file(key).map_err(|error| unreadable(key, "unencrypted private key", error))?;
    let certificates = certificates(chain)?;
    // Every client would refuse it, and so end its simulation.
    if let Ok((_, own)) = x509_parser::parse_x509_certificate(&certificates[0])
        && own.validity().not_after < ASN1Time::now()
    {
        return Err(AccessError::new(chain, format!("it expired on {}", own.validity().not_after)));
    }
    let mut config = (builder.with_single_cert(certificates, secret))
        .map_err(|error| AccessError::new(key, format!("it is not the key of {}: {error}", chain.display())))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

/// The common name in a client's certificate, or else its first other name.
pub(crate) fn peer_name(connection: &ServerConnection) -> Option<String> {
    let (_, certificate) = x509_parser::parse_x509_certificate(connection.peer_certificates()?.first()?).ok()?;
    let common = certificate.subject().iter_common_name().find_map(|name| name.as_str().ok());
    let other = || {
        certificate.subject_alternative_name().ok()??.value.general_names.iter().find_map(|name| match name {
            GeneralName::DNSName(name) | GeneralName::RFC822Name(name) | GeneralName::URI(name) => Some(*name),
            _ => None,
        })
    };
    common.or_else(other).map(crate::error::excerpt)
}
