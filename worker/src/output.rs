//! What a worker prints, passed on to the log.

use std::io::{self, BufRead, BufReader, PipeReader, Read};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

/// Longer lines are logged in pieces, so that output without line ends takes no memory.
const MAX_LINE: u64 = 4096;

/// A process that has left the worker's group can hold the pipe open for ever.
const PATIENCE: Duration = Duration::from_secs(1);

/// A thread that logs each line until the pipe closes.
pub struct Output {
    last: Receiver<String>,
}

impl Output {
    pub fn log(model: &str, pipe: PipeReader) -> io::Result<Self> {
        let (model, (sender, last)) = (model.to_owned(), mpsc::channel());
        thread::Builder::new().name("worker-output".into()).spawn(move || {
            let (mut pipe, mut bytes, mut last) = (BufReader::new(pipe), Vec::new(), String::new());
            while let Ok(1..) = pipe.by_ref().take(MAX_LINE).read_until(b'\n', &mut bytes) {
                // A progress bar redraws itself after a carriage return.
                let text = String::from_utf8_lossy(&bytes);
                if let Some(line) = text.trim_end().rsplit('\r').next().filter(|line| !line.is_empty()) {
                    tracing::info!(model, "worker: {line}");
                    line.trim_start().clone_into(&mut last);
                }
                bytes.clear();
            }
            let _ = sender.send(last);
        })?;
        Ok(Self { last })
    }

    /// Waits until all that an ended worker printed is in the log, and gives the last line.
    pub fn finish(&self) -> Option<String> {
        self.last.recv_timeout(PATIENCE).ok().filter(|line| !line.is_empty())
    }
}
