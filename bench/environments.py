"""The peers' Python environments and model files, made on first use under `bench/.work`."""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
WORK = HERE / ".work"
SHARED = HERE.parents[1] / "shared/data"

# mace-torch and sevenn need different versions of e3nn. Neither runs on the newest torch.
REQUIREMENTS = {
    "mace": [
        "torch==2.8.0",
        "mace-torch==0.3.17",
        "symmetrix-xl==0.1.1",
        "symmetrix-xl-cpu-avx512==0.1.1",
        "vesin==0.6.2",
    ],
    "sevenn": ["torch==2.8.0", "sevenn==0.13.0"],
    "torchani": ["torch==2.8.0", "torchani==2.2.4", "ase", "setuptools<81"],
    "chgnet": ["torch==2.8.0", "chgnet==0.4.2"],
    "library": [
        "torch==2.8.0",
        "e3nn==0.6.0",
        "cuequivariance==0.14.0",
        "polytensor==0.0.6",
        "beartype",
    ],
    "terms": ["torch==2.8.0", "dftd3==1.7.0", "torch-dftd==0.5.3", "torch-pme==0.5.0", "vesin==0.6.2"],
}


def variables() -> dict[str, str]:
    """The settings under which the peers are fastest."""
    # The first two, where a machine sets them, hold OpenBLAS to older kernels. The last would slow every import.
    dropped = {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "PYTHONDONTWRITEBYTECODE"}
    inherited = {key: value for key, value in os.environ.items() if key not in dropped}
    return {
        **inherited,
        "TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD": "1",
        # glibc then keeps freed memory, which spares PyTorch a page fault for every page of every tensor.
        "MALLOC_MMAP_THRESHOLD_": "4000000000",
        "MALLOC_TRIM_THRESHOLD_": "16000000000",
        "PYTHONWARNINGS": "ignore",
    }


def python(name: str) -> Path:
    """The interpreter of an environment. uv links their common packages, which are several gigabytes."""
    folder = WORK / name
    interpreter, stamp = folder / "bin" / "python", folder / "requirements.txt"
    wanted = "\n".join(REQUIREMENTS[name])
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing {', '.join(REQUIREMENTS[name])}", flush=True)
        uv = [sys.executable, "-m", "uv", "--quiet", "--system-certs"]
        subprocess.run([*uv, "venv", "--clear", "--python", sys.executable, folder], check=True)
        subprocess.run([*uv, "pip", "install", "--python", interpreter, *REQUIREMENTS[name]], check=True)
        stamp.write_text(wanted)
    return interpreter


def shape(name: str) -> Path:
    """A MACE checkpoint with random weights in the shape of a published model."""
    path = WORK / f"{name}.model"
    if not path.exists():
        subprocess.run([python("mace"), HERE / "shapes.py", name, path], check=True, env=variables())
    return path


def for_symmetrix(model: Path) -> Path:
    """A MACE checkpoint in symmetrix-xl's format."""
    path = model.with_suffix(".json")
    if not path.exists():
        command: list[str | Path] = [python("mace").with_name("symmetrix_extract_mace"), "-m", model, "-o", path]
        subprocess.run(command, check=True, env=variables())
    return path
