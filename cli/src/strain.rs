//! `mlipd strain`, which is written in Python because it needs RDKit.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;

use anyhow::Context;

use crate::python;

const MISSING: &str = r#"sys.exit(f"error: {sys.executable} lacks the package mlipd, which this command needs: pip install 'mlipd[strain]'")"#;
const LAUNCH: &str = "import runpy; runpy.run_module('mlipd._strain', run_name='__main__', alter_sys=True)";

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    all: Vec<OsString>,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let error = python::command("mlipd", MISSING, LAUNCH).args(arguments.all).exec();
    Err(error).context("cannot start Python, which this command needs, with `pip install 'mlipd[strain]'`")
}
