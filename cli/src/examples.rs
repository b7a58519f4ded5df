//! What `--help` ends with.

pub const ALL: &str = "\
Examples:
  mlipd serve
  mlipd eval POSCAR
  mlipd relax crystal.cif -o relaxed.extxyz --cell

Exit status: 0 on success, 1 on a failure, 2 on wrong arguments, 3 if a relaxation has not converged.";

pub const SERVE: &str = "\
An option --a-b can also be set by the variable MLIPD_A_B, or by the key a_b in --config.

Examples:
  mlipd serve
  mlipd serve --model mine=my.model --model 7net-l3i5 --dtype float64
  mlipd serve --config mlipd.toml --listen 0.0.0.0:50051";

pub const EVAL: &str = "\
Examples:
  mlipd eval POSCAR
  mlipd eval frames.extxyz.gz --model my.model -o predicted.extxyz
  mlipd eval crystal.cif --server node7:50051 --term d3:pbe --json";

pub const RELAX: &str = "\
Examples:
  mlipd relax POSCAR -o relaxed.extxyz --cell
  mlipd relax molecules.xyz -o relaxed.extxyz --fmax 0.01 --trajectory 'path-{}.extxyz'";

pub const MD: &str = "\
Examples:
  mlipd md water.xyz -o last.extxyz --steps 1000 --temperature 300 --trajectory md.extxyz --interval 10
  mlipd md POSCAR -o last.extxyz --steps 50000 --temperature 600 --ensemble npt --pressure-gpa 0 --checkpoint md.state";

pub const IPI: &str = "\
Examples:
  mlipd ipi --connect unix:mlipd --structure water.xyz --connections 32
  mlipd ipi --connect localhost:31415 --structure POSCAR --server node7:50051";

pub const MODELS: &str = "\
Examples:
  mlipd models";

pub const INSPECT: &str = "\
Examples:
  mlipd inspect 7net-0
  mlipd inspect my.model";

pub const CONVERT: &str = "\
Examples:
  mlipd convert my.model -o my.mlipd";

pub const BENCH: &str = "\
Examples:
  mlipd bench
  mlipd bench water.xyz --server node7:50051 --clients 64 --json";

pub const DOCTOR: &str = "\
Examples:
  mlipd doctor
  mlipd doctor --model my.model --device cuda:0";

pub const COMPLETIONS: &str = "\
Examples:
  mlipd completions bash > ~/.local/share/bash-completion/completions/mlipd
  mlipd completions zsh > ~/.zfunc/_mlipd
  mlipd completions fish > ~/.config/fish/completions/mlipd.fish";
