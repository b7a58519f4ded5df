//! Running Python, for what needs ASE or RDKit.

use std::process::Command;

/// With the Python of the environment that this program is installed in, or else the one on the path. It imports nothing
/// from the working folder, and without the `package` it runs the statement `otherwise`.
pub fn command(package: &str, otherwise: &str, script: &str) -> Command {
    let beside = std::env::current_exe().map(|program| program.with_file_name("python3"));
    let mut command = Command::new(beside.ok().filter(|python| python.exists()).unwrap_or("python3".into()));
    let start = "import sys\nsys.path[:] = filter(None, sys.path)\nimport importlib.util";
    command.arg("-c").arg(format!("{start}\nif not importlib.util.find_spec({package:?}): {otherwise}\n{script}"));
    command
}
