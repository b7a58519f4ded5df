#!/bin/sh
# From a file to energies, a relaxed crystal and a short trajectory, with no server. It writes into the working folder.
set -e

ase build --crystal-structure diamond --lattice-constant 5.6 --cubic Si silicon.cif
mlipd eval silicon.cif
mlipd relax silicon.cif --cell -o relaxed.extxyz
mlipd md relaxed.extxyz --steps 50 --temperature 300 --seed 1 --trajectory md.extxyz --interval 10 -o last.extxyz
mlipd eval md.extxyz --term d3:pbe
