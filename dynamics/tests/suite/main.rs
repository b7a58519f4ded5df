//! Simulations on analytic potentials, through the public interface.

mod ase;
mod checkpoints;
mod ensembles;
mod optimizers;
mod potentials;
mod refusals;
mod runs;
