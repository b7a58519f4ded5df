//! A process group that cannot outlive the server.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::{fs, io};

use rustix::process::{Pid, Signal, kill_process_group};

/// However the server ends, its end of the pipe closes. A thread of the worker would not do, as a model may hang with
/// the interpreter's lock held; nor would `PR_SET_PDEATHSIG`, which follows a thread and spares grandchildren.
const KEEPER: &str = "import os; os.read(0, 1); os.killpg(0, 9)";

/// Its members are killed when it is dropped. The terminal's signals do not reach them.
pub struct Group {
    /// It leads the group and is reaped last, so the group's number cannot pass to strangers.
    keeper: Child,
}

impl Group {
    /// The command is an interpreter without arguments.
    pub fn new(mut python: Command) -> io::Result<Self> {
        python.args(["-S", "-c", KEEPER]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self { keeper: python.process_group(0).spawn()? })
    }

    /// It takes the command, whose copies of the child's streams would keep them open.
    pub fn spawn(&self, mut command: Command) -> io::Result<Child> {
        command.process_group(self.keeper.id() as i32).spawn()
    }

    pub fn kill(&self) {
        // It fails only if no member is left.
        let _ = kill_process_group(Pid::from_child(&self.keeper), Signal::KILL);
    }

    /// The resident bytes of the members but the keeper. It looks at every process of the machine.
    pub fn resident(&self) -> usize {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let processes = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let keeper = self.keeper.id();
        processes.filter(|&process| process != keeper && group_of(process) == Some(keeper)).filter_map(resident).sum()
    }
}

/// The resident bytes of one process, from Linux's `/proc`.
pub fn resident(process: u32) -> Option<usize> {
    let pages: usize = fs::read_to_string(format!("/proc/{process}/statm")).ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size())
}

/// Read as text, because the kernel's own threads are in group 0, which rustix's `Pid` cannot hold.
fn group_of(process: u32) -> Option<u32> {
    let stat = fs::read(format!("/proc/{process}/stat")).ok()?;
    String::from_utf8_lossy(&stat).rsplit_once(") ")?.1.split(' ').nth(2)?.parse().ok()
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
        let _ = self.keeper.wait();
    }
}
