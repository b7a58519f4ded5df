//! A connection to i-PI, or to another program that listens as it does.

use std::fmt;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

#[derive(Clone)]
pub enum Address {
    Tcp(String),
    Unix(PathBuf),
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text.strip_prefix("unix:"), text.rsplit_once(':')) {
            (Some(path), _) if path.contains('/') => Ok(Self::Unix(path.into())),
            // Where i-PI and ASE put a socket of that name.
            (Some(name), _) if !name.is_empty() => Ok(Self::Unix(format!("/tmp/ipi_{name}").into())),
            (None, Some((host, port))) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(Self::Tcp(text.into())),
            _ => Err("give HOST:PORT or unix:NAME"),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(place) => f.write_str(place),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

pub enum Link {
    Tcp(TcpStream),
    Unix(UnixStream),
}

impl Link {
    /// i-PI lets only a few connections wait to be accepted, so this tries until there is room.
    pub async fn open(address: &Address) -> io::Result<Self> {
        loop {
            return match address {
                Address::Tcp(place) => {
                    let stream = TcpStream::connect(place).await?;
                    stream.set_nodelay(true).map(|()| Self::Tcp(stream))
                }
                Address::Unix(path) => match UnixStream::connect(path).await {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        tokio::time::sleep(Duration::from_millis(20)).await;
                        continue;
                    }
                    stream => stream.map(Self::Unix),
                },
            };
        }
    }

    pub async fn read(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => {
                // ASE sends a message in pieces, each of which would wait 40 ms for the one before to be acknowledged.
                #[cfg(target_os = "linux")]
                stream.set_quickack(true)?;
                stream.read_exact(bytes).await.map(drop)
            }
            Self::Unix(stream) => stream.read_exact(bytes).await.map(drop),
        }
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => stream.write_all(bytes).await,
            Self::Unix(stream) => stream.write_all(bytes).await,
        }
    }
}
