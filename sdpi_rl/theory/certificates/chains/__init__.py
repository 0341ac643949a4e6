"""Proofs on a `Chain` or `Ring`: the residual is a sum over sites, and sites that compute the same are checked once."""

from sdpi_rl.theory.certificates.chains.decomposition import LADDER, narrowed, require_verifiable, speeds, windows
from sdpi_rl.theory.certificates.chains.transfer import balance
from sdpi_rl.theory.certificates.chains.window import Window

__all__ = ["LADDER", "Window", "balance", "narrowed", "require_verifiable", "speeds", "windows"]
