"""Evaluate from coroutines: each bisects for a metal's lattice constant, and their calls share batches."""

import asyncio

from ase.build import bulk

import mlipd


async def lattice_constant(client: mlipd.AsyncClient, symbol: str) -> float:
    low, high = 3.3, 4.4
    while high - low > 1e-3:
        middle = (low + high) / 2
        [result] = await client.evaluate([bulk(symbol, "fcc", middle)])
        assert result.stress is not None
        # Tension is positive.
        low, high = (low, middle) if result.stress[0] > 0 else (middle, high)
    return (low + high) / 2


async def main(address: str) -> None:
    metals = ["Al", "Ni", "Cu", "Pd", "Ag", "Pt", "Au"]
    async with mlipd.AsyncClient(address) as client:
        constants = await asyncio.gather(*(lattice_constant(client, symbol) for symbol in metals))
    for symbol, constant in zip(metals, constants, strict=True):
        print(f"{symbol}: {constant:.3f} Å")


with mlipd.local_server("7net-0") as server:
    asyncio.run(main(server.address))
