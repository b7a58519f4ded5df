//! TCP and Unix sockets.

use std::fmt;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::StreamExt;
use tokio::net::{TcpSocket, TcpStream, UnixListener, UnixStream};
use tonic::transport::server::TcpIncoming;

/// Why there is no socket.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum ListenError {
    #[error("cannot listen on {address:?} (HOST:PORT or unix:PATH): {error}")]
    Bind { address: String, error: io::Error },
    #[error(
        "{0:?} can be reached from other machines, and nothing says who may call; \
         give --tokens or --tls-client-ca, or else --allow-anonymous"
    )]
    Open(String),
}

/// A socket that connections wait at. It is shown as a client would give its address.
pub struct Listener(Socket);

enum Socket {
    Tcp(TcpIncoming, SocketAddr),
    Unix(UnixListener, PathBuf),
}

pub(super) enum Accepted {
    Tcp(TcpStream, IpAddr),
    /// With the caller's user id.
    Unix(UnixStream, u32),
}

impl Listener {
    /// At `HOST:PORT` or `unix:PATH`. An address that other machines can reach is refused unless it may be `public`.
    pub async fn bind(address: &str, public: bool) -> Result<Self, ListenError> {
        let failure = |error| ListenError::Bind { address: address.to_owned(), error };
        if let Some(path) = address.strip_prefix("unix:") {
            let path = Path::new(path.strip_prefix("//").unwrap_or(path));
            return Ok(Self(Socket::Unix(bind_unix(path).await.map_err(failure)?, path.to_owned())));
        }
        let mut error = io::Error::other("the name has no address");
        for found in tokio::net::lookup_host(address).await.map_err(failure)? {
            if !public && !found.ip().to_canonical().is_loopback() {
                return Err(ListenError::Open(address.to_owned()));
            }
            match bind_tcp(found) {
                Ok(socket) => return Ok(Self(socket)),
                Err(latest) => error = latest,
            }
        }
        Err(failure(error))
    }

    /// Whether other machines can reach it.
    pub fn is_public(&self) -> bool {
        matches!(&self.0, Socket::Tcp(_, address) if !address.ip().to_canonical().is_loopback())
    }

    pub(super) async fn accept(&mut self) -> Accepted {
        loop {
            let accepted = match &mut self.0 {
                Socket::Tcp(incoming, _) => (incoming.next().await.expect("it has no end"))
                    .map(|stream| stream.peer_addr().map(|peer| Accepted::Tcp(stream, peer.ip().to_canonical()))),
                Socket::Unix(listener, _) => (listener.accept().await)
                    .map(|(stream, _)| stream.peer_cred().map(|peer| Accepted::Unix(stream, peer.uid()))),
            };
            match accepted {
                Ok(Ok(accepted)) => return accepted,
                // The peer has gone already.
                Ok(Err(_)) => {}
                Err(error) => {
                    // Out of file descriptors, the next attempt would fail at once.
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }
}

fn bind_tcp(address: SocketAddr) -> io::Result<Socket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // After a restart every client connects at once.
    let listener = socket.listen(4096)?;
    let address = listener.local_addr()?;
    // Keep-alives free the connections of hosts that have died.
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true)).with_keepalive(Some(Duration::from_secs(60)));
    Ok(Socket::Tcp(incoming, address))
}

/// It replaces the socket that a killed server has left, and nothing else.
async fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    if path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket())
        && UnixStream::connect(path).await.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    UnixListener::bind(path)
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Socket::Unix(_, path) = &self.0 {
            drop(std::fs::remove_file(path));
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Socket::Tcp(_, address) => address.fmt(f),
            Socket::Unix(_, path) => write!(f, "unix:{}", path.display()),
        }
    }
}
