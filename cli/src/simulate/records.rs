//! The trajectories and the checkpoints of a run. Nothing is touched until a system has something to write.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use mlipd_files::Frame;
use mlipd_proto::Message;
use mlipd_proto::v1::Checkpoint;

use super::arguments::Run;
use crate::destination::{self, cannot_write};

const CHECKPOINT_HEADER: &[u8] = b"mlipd checkpoint 1\n";

pub struct Records {
    /// One for each system, or none.
    trajectories: Vec<PathBuf>,
    /// For each of them that is a pipe, whose reader would leave if it were closed.
    pipes: Vec<Option<File>>,
    checkpoints: Vec<PathBuf>,
    /// The step that a system goes on from.
    resumed: HashMap<usize, u64>,
    begun: HashSet<usize>,
}

fn paths(option: &str, pattern: Option<&str>, count: usize) -> anyhow::Result<Vec<PathBuf>> {
    let Some(pattern) = pattern else { return Ok(Vec::new()) };
    ensure!(
        count == 1 || pattern.contains("{}"),
        "each of {count} systems needs its own --{option}: put {{}} for its index into {pattern:?}"
    );
    Ok((0..count).map(|index| pattern.replace("{}", &index.to_string()).into()).collect())
}

impl Records {
    /// Finds out before any work whether all of a run's files can be written.
    pub fn new(run: &Run, count: usize) -> anyhow::Result<Self> {
        let trajectories = paths("trajectory", run.trajectory.as_deref(), count)?;
        let checkpoints = paths("checkpoint", run.checkpoint.as_deref(), count)?;
        trajectories.iter().try_for_each(|path| destination::check_name(path).with_context(|| cannot_write(path)))?;
        let mut taken = HashSet::new();
        for path in trajectories.iter().chain([&run.output]).chain(&checkpoints) {
            destination::check(path).with_context(|| cannot_write(path))?;
            let place = destination::identity(path);
            // Going on from a checkpoint takes the first structure again.
            let may_be_input = *path == run.output && checkpoints.is_empty();
            let is_free = (may_be_input || place != destination::identity(&run.file)) && taken.insert(place);
            ensure!(is_free, "{} is named for two purposes", path.display());
        }
        let pipe = |path: &PathBuf| destination::special(path).with_context(|| cannot_write(path));
        let pipes = trajectories.iter().map(pipe).collect::<anyhow::Result<_>>()?;
        Ok(Self { trajectories, pipes, checkpoints, resumed: HashMap::new(), begun: HashSet::new() })
    }

    /// The one that an earlier run has left.
    pub fn checkpoint(&mut self, index: usize) -> anyhow::Result<Option<Checkpoint>> {
        let Some(path) = self.checkpoints.get(index) else { return Ok(None) };
        let content = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            content => content.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let encoded = content.strip_prefix(CHECKPOINT_HEADER).with_context(|| {
            format!("{} is no checkpoint of a simulation, or one that only a later release reads", path.display())
        })?;
        let checkpoint = Checkpoint::decode(encoded).ok().with_context(|| format!("{} is damaged", path.display()))?;
        self.resumed.insert(index, checkpoint.step);
        Ok(Some(checkpoint))
    }

    /// Before a system's first frame or checkpoint, drops from its trajectory all that is to come again.
    fn begin(&mut self, index: usize) -> anyhow::Result<()> {
        let is_first = self.begun.insert(index);
        let Some(path) = self.trajectories.get(index).filter(|path| is_first && path.is_file()) else { return Ok(()) };
        let rewind = || {
            let kept = self.resumed.get(&index).map(|&step| length_up_to(path, step)).transpose()?;
            anyhow::Ok(File::options().write(true).open(path)?.set_len(kept.unwrap_or(0))?)
        };
        rewind().with_context(|| cannot_write(path))
    }

    pub fn write(&mut self, index: usize, frame: &Frame) -> anyhow::Result<()> {
        self.begin(index)?;
        let Some(path) = self.trajectories.get(index) else { return Ok(()) };
        let append = || {
            let mut text = Vec::new();
            frame.write(&mut text)?;
            match self.pipes[index].as_ref() {
                Some(mut pipe) => pipe.write_all(&text),
                None => File::options().append(true).create(true).open(path)?.write_all(&text),
            }
        };
        append().with_context(|| cannot_write(path))
    }

    pub fn save(&mut self, index: usize, checkpoint: &Checkpoint) -> anyhow::Result<()> {
        self.begin(index)?;
        let Some(path) = self.checkpoints.get(index) else { return Ok(()) };
        // The frames up to a checkpoint never come again.
        if let Some(frames) = self.trajectories.get(index).filter(|frames| frames.is_file()) {
            File::open(frames).and_then(|file| file.sync_all()).with_context(|| cannot_write(frames))?;
        }
        let content = [CHECKPOINT_HEADER, &checkpoint.encode_to_vec()].concat();
        destination::replace(path, &content[..]).with_context(|| cannot_write(path))
    }
}

/// The bytes of a trajectory's frames up to a step. Only later ones may follow, of which the last may be cut short.
fn length_up_to(path: &Path, last: u64) -> anyhow::Result<u64> {
    let (mut reader, mut kept, mut reached) = (BufReader::new(File::open(path)?), 0, 0);
    let changed = || anyhow!("it is not as the run of the checkpoint left it; move it away, and a new one is begun");
    loop {
        let mut next = || {
            let mut line = Vec::new();
            reached += reader.read_until(b'\n', &mut line)? as u64;
            io::Result::Ok(String::from_utf8_lossy(&line).into_owned())
        };
        let (count, comment) = (next()?, next()?);
        if count.is_empty() {
            return Ok(kept);
        }
        let atoms: usize = count.trim().parse().map_err(|_| changed())?;
        if !comment.ends_with('\n') || step(&comment).ok_or_else(changed)? > last {
            return Ok(kept);
        }
        for _ in 0..atoms {
            ensure!(next()?.ends_with('\n'), changed());
        }
        kept = reached;
    }
}

/// Ours comes after any text of the user's.
fn step(comment: &str) -> Option<u64> {
    comment.rsplit_once(" mlipd_step=")?.1.split_whitespace().next()?.parse().ok()
}
