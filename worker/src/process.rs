//! One Python process, and exchanges with it that are bounded in time and memory.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{self, Path};
use std::process::{Child, Command, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::group::{self, Group};
use crate::output::Output;
use crate::{Settings, frame};

/// How often a worker that is at work is looked at.
const TICK: Duration = Duration::from_millis(50);

/// How long a process that has closed its socket gets to end by itself, so that its own status can be reported.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// Why an exchange gave no answer. The process is of no more use.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the worker ended ({0})")]
    Ended(ExitStatus),
    #[error("the worker gave no answer within {} s", .0.as_secs_f64())]
    Timeout(Duration),
    #[error("the worker is out of memory: it took {} MiB, and `memory` allows {} MiB", .resident >> 20, .limit >> 20)]
    Memory { resident: usize, limit: usize },
    #[error("the worker's answer cannot be read: {0}")]
    Unreadable(io::Error),
}

/// It is killed, with its children, when it is dropped.
pub struct Process {
    child: Child,
    group: Group,
    socket: UnixStream,
    output: Output,
    memory: Option<usize>,
    looked_at: Instant,
}

impl Process {
    /// Runs a script whose standard input is the socket.
    pub fn spawn(name: &str, settings: &Settings, script: &str) -> io::Result<Self> {
        let group = Group::new(interpreter(settings)?)?;
        let ((socket, theirs), (printed, printer)) = (UnixStream::pair()?, io::pipe()?);
        socket.set_read_timeout(Some(TICK))?;
        socket.set_write_timeout(Some(TICK))?;
        let output = Output::log(name, printed)?;
        let mut command = interpreter(settings)?;
        // The last two are for whoever reads a list of processes.
        command.args(["-u", "-X", "faulthandler", "-c", script, "mlipd-worker", name]);
        command.stdin(OwnedFd::from(theirs)).stdout(printer.try_clone()?).stderr(printer);
        let child = group.spawn(command)?;
        Ok(Self { child, group, socket, output, memory: settings.memory, looked_at: Instant::now() })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Whether it can take a batch. What happened to it earlier must not be blamed on that batch.
    pub fn check_idle(&mut self) -> Result<(), Failure> {
        if let Some(status) = self.ended() {
            return Err(Failure::Ended(status));
        }
        match self.memory.and_then(|limit| Some((group::resident(self.id())?, limit))) {
            Some((resident, limit)) if resident > limit => Err(Failure::Memory { resident, limit }),
            _ => self.check_memory(),
        }
    }

    /// Sends a message and reads the answer.
    pub fn exchange<T: DeserializeOwned>(
        &mut self,
        header: &impl Serialize,
        numbers: &[f64],
        timeout: Duration,
    ) -> Result<(T, Vec<f64>), Failure> {
        let mut socket = Watched { process: self, began: Instant::now(), timeout };
        let answer = frame::write(&mut socket, header, numbers).and_then(|()| frame::read(&mut socket));
        answer.map_err(|error| error.downcast().unwrap_or_else(|error| self.explain(error)))
    }

    /// Ends it, and gives the last line that it printed.
    pub fn end(mut self) -> Option<String> {
        self.kill();
        self.output.finish()
    }

    fn ended(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    fn explain(&mut self, error: io::Error) -> Failure {
        let began = Instant::now();
        while error.kind() != ErrorKind::InvalidData && began.elapsed() < LAST_WORDS {
            match self.ended() {
                Some(status) => return Failure::Ended(status),
                None => thread::sleep(Duration::from_millis(2)),
            }
        }
        Failure::Unreadable(error)
    }

    fn check_memory(&mut self) -> Result<(), Failure> {
        let Some(limit) = self.memory.filter(|_| self.looked_at.elapsed() >= TICK) else { return Ok(()) };
        self.looked_at = Instant::now();
        let resident = self.group.resident();
        if resident > limit { Err(Failure::Memory { resident, limit }) } else { Ok(()) }
    }

    /// It waits, so that a successor finds the memory free.
    fn kill(&mut self) {
        self.group.kill();
        // A model may have moved its process to another group.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

fn interpreter(settings: &Settings) -> io::Result<Command> {
    let folder = path::absolute(Path::new(".").join(&settings.folder))?;
    let is_bare = settings.python.parent() == Some(Path::new(""));
    // Links stay as they are: a virtual environment is known by the path of its link.
    let mut command = Command::new(if is_bare { settings.python.clone() } else { folder.join(&settings.python) });
    command.current_dir(folder).envs(&settings.env);
    Ok(command)
}

/// The socket during one exchange. Its errors may hold a [`Failure`].
struct Watched<'a> {
    process: &'a mut Process,
    began: Instant,
    timeout: Duration,
}

impl Watched<'_> {
    fn persist(&mut self, mut attempt: impl FnMut(&UnixStream) -> io::Result<usize>) -> io::Result<usize> {
        loop {
            self.process.check_memory().map_err(io::Error::other)?;
            match attempt(&self.process.socket) {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {}
                done => return done,
            }
            // A child of the worker may keep the socket open after the worker's end.
            if let Some(status) = self.process.ended() {
                return Err(io::Error::other(Failure::Ended(status)));
            }
            if self.began.elapsed() >= self.timeout {
                return Err(io::Error::other(Failure::Timeout(self.timeout)));
            }
        }
    }
}

impl Read for Watched<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.persist(|mut socket| socket.read(bytes))
    }
}

impl Write for Watched<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.persist(|mut socket| socket.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
