"""The SDPI solver. It knows nothing of Gymnasium, files or TensorBoard."""
