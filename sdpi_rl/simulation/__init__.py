"""The one integrator and the one closed loop."""
