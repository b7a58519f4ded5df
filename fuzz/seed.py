"""Write the first inputs of each fuzz target into `corpus/`, from the tests' fixtures."""

import gzip
import json
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path

HERE = Path(__file__).parent
FIXTURES = HERE.parent / "tests/fixtures"


def checkpoints() -> Iterator[bytes]:
    small = FIXTURES / "sevennet/modes.pth"
    yield b"\0" + small.read_bytes()
    with zipfile.ZipFile(small) as archive:
        yield b"\1" + archive.read("archive/data.pkl")
    for fixture in range(7):
        for kind in range(8):
            yield bytes([2 + fixture, kind, 200, 3, 1, 0, 0, 0])


def frames() -> Iterator[bytes]:
    lines = (HERE.parent / "atoms/tests/fixtures/ase_neighbours.extxyz").read_bytes().splitlines(keepends=True)
    while lines:
        length = int(lines[0]) + 2
        yield b"".join(lines[:length])
        del lines[:length]
    yield b"1\na plain title\nO 0 0 1\n"
    yield b"1\nflag Properties=tag:S:1:species:S:1:pos:R:3 a=1\n\xef\xbb\xbfa H 0 0 0\n"
    yield b"1\nLattice='0 0 0 0 0 0 0 0 0' pbc=F a={lattice=1} mlipd_energy=1\nH 0 0 0\n"
    yield b'1\nlattice = [[4,0,0],[0,5,0],[0,0,6]] flag a= b="\\"c" Properties=Z:I:1:pos:R:3:fixed:L:1\n8 0 0 1D0 T\n'
    cell = "\n3 0 0\n1 4 0\n0 1 5\n"
    yield f"title\n-60{cell}Si O\n1 1\nSelective\nDirect\n0 0 0 T T F\n.5 .5 .5 F F F\n\n0 0 1\n1 0 0\n".encode()
    yield f"SiO\n1 2 1{cell}1 1\nCartesian\n0 0 0 Si\n1 1 1 O\n".encode("utf-16")
    yield gzip.compress(b"1\n\nH 0 0 0\nVEC1 2 0 0\n")


def field(number: int, content: bytes) -> bytes:
    """A protobuf field of under 16 KiB. Its length always takes two bytes, which decoders accept."""
    return bytes([number << 3 | 2, len(content) & 127 | 128, len(content) >> 7]) + content


def doubles(rows: list[list[float]]) -> bytes:
    return b"".join(struct.pack("<3d", *row) for row in rows)


def requests() -> Iterator[bytes]:
    for row in map(json.loads, (FIXTURES / "mace/l2.jsonl").read_text().splitlines()):
        atoms = field(1, bytes(row["numbers"])) + field(2, doubles(row["positions"]))
        cell = field(3, doubles(row["cell"] or [])) + field(4, bytes(row["pbc"]))
        charges = field(7, bytes(8 * len(row["numbers"])))
        yield field(1, atoms + cell)
        yield field(1, atoms + cell + charges) + field(2, b"model") + field(4, field(1, field(1, b"pbe")))


def main() -> None:
    for target, seeds in {"checkpoint": checkpoints(), "structures": frames(), "request": requests()}.items():
        folder = HERE / "corpus" / target
        folder.mkdir(parents=True, exist_ok=True)
        for index, seed in enumerate(seeds):
            (folder / f"seed-{index}").write_bytes(seed)


if __name__ == "__main__":
    main()
