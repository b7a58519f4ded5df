//! `mlipd strain`, which is written in Python because it needs RDKit.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Context;

/// Unlike `-m`, it imports nothing from the working folder.
const LAUNCH: &str = "\
import importlib.util, runpy, sys
sys.path[:] = filter(None, sys.path)
if not importlib.util.find_spec('mlipd'):
    sys.exit(f\"error: {sys.executable} lacks the package mlipd, which this command needs: pip install 'mlipd[strain]'\")
runpy.run_module('mlipd._strain', run_name='__main__', alter_sys=True)";

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    all: Vec<OsString>,
}

/// With the Python of the environment that this program is installed in, or else the one on the path.
pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let beside = std::env::current_exe().map(|program| program.with_file_name("python3"));
    let python = beside.ok().filter(|python| python.exists()).unwrap_or("python3".into());
    let error = Command::new(python).args(["-c", LAUNCH]).args(arguments.all).exec();
    Err(error).context("cannot start Python, which this command needs, with `pip install 'mlipd[strain]'`")
}
