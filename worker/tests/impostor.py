#!/usr/bin/env python3
"""Stands in for an interpreter. It answers with the messages that its options spell out, and needs no package."""

import json
import os
import struct
import sys

# The keeper of the process group runs as it is.
if sys.argv[1] == "-S":
    os.execv(sys.executable, [sys.executable, *sys.argv[1:]])


def read():
    size, count = struct.unpack("<QQ", sys.stdin.buffer.read(16))
    return json.loads(sys.stdin.buffer.read(size + 8 * count)[:size])


def send(header, numbers=()):
    text = json.dumps(header).encode()
    os.write(0, struct.pack("<QQ", len(text), len(numbers)) + text + struct.pack(f"<{len(numbers)}d", *numbers))


options = read()["options"]
send({"loaded": options["description"]})
while True:
    read()
    if isinstance(options["answer"], str):
        os.write(0, options["answer"].encode())
    else:
        send(*options["answer"])
