#!/bin/sh
# Path-integral MD of a water molecule with 16 beads. It needs `pip install ipi`, and writes into the working folder.
set -e

ase build --vacuum 5 H2O water.extxyz
cat > pimd.xml <<END
<simulation verbosity="quiet">
  <output prefix="pimd">
    <properties stride="10">[step, potential{electronvolt}, kinetic_cv{electronvolt}]</properties>
  </output>
  <total_steps>50</total_steps>
  <ffsocket name="mlipd" mode="unix"><address>water-$$</address></ffsocket>
  <system>
    <initialize nbeads="16">
      <file mode="ase">water.extxyz</file>
      <velocities mode="thermal" units="kelvin">300</velocities>
    </initialize>
    <forces><force forcefield="mlipd"/></forces>
    <ensemble><temperature units="kelvin">300</temperature></ensemble>
    <motion mode="dynamics">
      <dynamics mode="nvt">
        <timestep units="femtosecond">0.25</timestep>
        <thermostat mode="pile_l"><tau units="femtosecond">100</tau></thermostat>
      </dynamics>
    </motion>
  </system>
</simulation>
END

i-pi pimd.xml > pimd.log &
mlipd ipi --connect "unix:water-$$" --structure water.extxyz --connections 16 --wait 60
wait
cat pimd.out
