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

pub const TRAIN: &str = "\
The same command goes on from the checkpoint of a run that was stopped.

Settings, with their defaults:
  epochs=50  patience=null  seed=0  batch.structures=4  batch.edges=20000  freeze=[]  checkpoint_seconds=60
  data.validation=FILE  data.test=FILE  data.validation_fraction=0.1  data.test_fraction=0  data.limit=null
  references.source=auto (keep, fit, isolated or a file)  references.trainable=false
  loss.energy.weight=1  loss.forces.weight=25  loss.stress.weight=0  loss.forces.kind=mse (mae, huber)
  optimizer.learning_rate=0.004 (0.01 for a new model)  schedule.kind=cosine (plateau, constant)
  architecture.kind=mace (sevennet)  architecture.channels=32  architecture.cutoff=5
  properties.NAME.reduction=mean (sum, max)  properties.NAME.key=NAME

Examples:
  mlipd train --model 7net-0 --data dft.extxyz -o tuned.mlipd
  mlipd train --data dft.extxyz -o new.mlipd architecture.kind=mace epochs=200
  mlipd train config.yaml 'freeze=[embedding,layer0]'";

pub const TEST: &str = "\
Examples:
  mlipd test --model tuned.mlipd --data test.extxyz --report test.html --md-ps 10
  mlipd test --server node7:50051 --data ethanol.npz --energy-unit kcal/mol --json";

pub const REFERENCES: &str = "\
Examples:
  mlipd references dft.extxyz
  mlipd references dft.db --ridge 0.01 -o references.json";

pub const EXPORT: &str = "\
Examples:
  mlipd export tuned.mlipd -o tuned.pth
  mlipd export tuned.mlipd --like my.model -o tuned.model";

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
