import torch

# The suite runs one worker per core, and small tensors gain nothing from more threads.
torch.set_num_threads(1)
