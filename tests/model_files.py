"""Taking our own model files apart, and putting them together again."""

import json
import struct
import zlib

from running import run


def convert(source, target):
    result = run("convert", source, "-o", target)
    assert result.returncode == 0, result.stderr
    return target


def edited(path, edit):
    """The bytes of a model file whose description is changed, with a checksum to match."""
    content = path.read_bytes()
    end = 8 + int.from_bytes(content[:8], "little")
    header, data = json.loads(content[8:end]), bytearray(content[end:])
    description = json.loads(header["__metadata__"]["mlipd"])
    edit(description)
    header["__metadata__"]["mlipd"] = json.dumps(description)
    tensors = [data[slice(*header[name]["data_offsets"])] for name in description["tensors"] if name in header]
    checksum = zlib.crc32(b"".join([json.dumps(description).encode(), *tensors]))
    data[slice(*header["mlipd.crc32"]["data_offsets"])] = struct.pack("<d", checksum)
    text = json.dumps(header).encode()
    return len(text).to_bytes(8, "little") + text + data
