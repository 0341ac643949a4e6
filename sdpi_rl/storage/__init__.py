"""Saved agents: a versioned zip of JSON and safetensors. Loading one runs no code from it."""
